"""Return levels, means, zeros, censoring, forecasts and `compare`: python benchmarks/questions.py STUDY... [--seed S]

All at 90%. `port_pirie`, `files` and `compare_time` need IMDAC_TEST_DATA.
"""

import os
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import command
import numpy as np
from scipy import stats

import imdac
from emulators.likelihood.estimator import maximize
from emulators.models.feature import Feature
from emulators.models.quantity import MEAN, Quantity
from imdac.engine.approximate.large_sample import LargeSample
from imdac.engine.hypothesis.monte_carlo import MonteCarloTests
from imdac.engine.hypothesis.null import Effort
from imdac.engine.ranking import targets
from imdac.engine.ranking.likelihood_ratio import QuadraticRatio
from imdac.facade import result_of
from imdac.results.forecasts import Past, forecast
from imdac.results.inference import Inference
from imdac.results.row_law import RowLaw
from imdac.results.rows import place_of
from imdac.studies import data_sets
from imdac.studies.search import covered

LEVEL, REPLICATES = 0.9, 1500
BOOTSTRAPPED, RESAMPLES = 200, 199
FORECASTS, STEPS = 60, np.array([1, 2, 7, 30])
DATA = Path(os.environ.get("IMDAC_TEST_DATA", ""))


class Setting:
    """The model and the design of a fit, and data sets that are simulated for them."""

    def __init__(self, fit: imdac.Fit, seed: int) -> None:
        self.result, self.seed = result_of(fit), seed
        self.model: Any = self.result.model
        self.procedure = data_sets.procedure_for(self.result.summarizer(), self.result.evidence.layout)

    def target(self, quantity: Quantity, at: Any = None) -> targets.Profile:
        """Return a quantity at some covariates."""
        function = RowLaw(self.model.likelihood(place_of(self.result.valid, at).design)).function(quantity)
        assert function is not None
        feature = Feature(str(quantity), function)
        return targets.Profile(self.model.space, [feature], f"{quantity} {at}", linearize=False)

    def simulate(self, truth: dict[str, float], count: int) -> tuple[Any, Any, Any]:
        """Return thetas, data sets and their ranking. Parameters that are not named stay at the fit's estimates."""
        thetas = np.tile(self.model.space.to_theta(self.result.valid.estimate | truth), (count, 1))
        return thetas, *data_sets.simulate_and_rank(self.procedure, (self.seed, "coverage", 7), thetas)

    def coverage(
        self,
        truth: dict[str, float],
        wanted: dict[str, targets.Profile],
        count: int = REPLICATES,
        parameters: bool = True,
    ) -> dict[str, float]:
        """Return the coverage of each parameter and each wanted target. A data set with no answer is a miss."""
        wanted = {
            name: targets.named(self.model.space, [name]) for name in self.model.space.features if parameters
        } | wanted
        thetas, _, ranking = self.simulate(truth, count)
        tests = MonteCarloTests(self.procedure.part, (self.seed, "coverage", 8), LEVEL)
        hits = {name: covered(target, ranking, tests, thetas, LEVEL).mean() for name, target in wanted.items()}
        return {name: round(100 * float(own), 1) for name, own in hits.items()}

    def whole_fits(self, ranking: Any) -> Iterator[Inference]:
        """Calibrate each data set as a fit would, with a seed of its own."""
        for place in range(len(ranking.estimate)):
            calibration = self.procedure.calibrated(ranking.take([place]), Effort(self.seed + place, None))
            yield Inference(self.model, calibration.ranking, calibration)


def port_pirie(seed: int) -> None:
    """The 100-year level, whose 95% profile interval is 4.49 to 5.26."""
    level = imdac.fit(imdac.read(DATA / "portpirie.csv", "SeaLevel"), "gev", seed=seed).quantile(0.99)
    print(f"{level.estimate:.3f}", np.round(level.interval(0.95), 3))


def _peers(setting: Setting, truth: dict[str, float], target: targets.Profile) -> str:
    """Return the coverage of the delta method, and of the parametric percentile bootstrap."""
    (thetas, values, _), likelihood = setting.simulate(truth, REPLICATES), setting.procedure.likelihood
    plain, rng = (
        QuadraticRatio.at(likelihood, maximize(likelihood, values, observed=True)),
        np.random.default_rng(setting.seed),
    )
    true, errors = target.values_at(thetas[0]).item(), plain.standard_errors(target)[:, 0]
    delta = (
        np.abs(target.values_at(plain.estimate)[:, 0] - true)
        <= LargeSample().null(target, plain).critical(LEVEL).item() * errors
    )
    again = setting.procedure.rank(likelihood.draw(rng, plain.estimate[:BOOTSTRAPPED].repeat(RESAMPLES, axis=0)))
    low, high = np.nanquantile(target.values_at(again.estimate).reshape(-1, RESAMPLES), [0.05, 0.95], axis=1)
    return f"delta {delta.mean():.1%}, bootstrap {np.mean((low <= true) & (true <= high)):.1%}"


def return_levels(seed: int) -> None:
    """The 0.99 quantile of GEV maxima with a trend, in their last year."""
    for n in (30, 100):
        year = np.arange(n, dtype=float)
        frame = {"y": year / n + stats.gumbel_r.rvs(size=n, random_state=seed), "year": year}
        setting = Setting(imdac.fit(frame, "gev", formula="y ~ year", seed=seed), seed)
        target = setting.target(Quantity("quantile", 0.99), {"year": n - 1})
        for xi in (-0.4, -0.15, 0.1, 0.4, 0.8):
            found = setting.coverage({"xi": xi}, {"level": target})
            print(f"n = {n}, xi = {xi}: {found['level']}%; {_peers(setting, {'xi': xi}, target)}", flush=True)


def means(seed: int) -> None:
    """The mean at the end of a covariate's range."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, 50)
    cases = {
        "gamma": ("shape", (0.4, 5)),
        "gev": ("xi", (-0.3, 0.5)),
        "student-t": ("df", (2.5, 20)),
        "g-and-k": ("g", (1.5,)),
    }
    for model, (name, values) in cases.items():
        setting = Setting(imdac.fit({"y": rng.gamma(4, 1 + x), "x": x}, model, formula="y ~ x", seed=seed), seed)
        for value in values:
            truth = {name: value} | ({"k": 0.3} if model == "g-and-k" else {})
            print(model, truth, setting.coverage(truth, {"mean": setting.target(MEAN, {"x": 1})}), flush=True)


def zeros(seed: int) -> None:
    """A gamma with zeros: every parameter, the mean and the 0.95 quantile."""
    rng = np.random.default_rng(seed)
    for n in (50, 300):
        setting = Setting(imdac.fit(rng.gamma(1, size=n) * (rng.random(n) < 0.6), "gamma", zeros=True, seed=seed), seed)
        wanted = {"mean": setting.target(MEAN), "quantile": setting.target(Quantity("quantile", 0.95))}
        for zero in (0.03, 0.3, 0.7):
            print(n, zero, setting.coverage({"zero": zero, "shape": 0.8}, wanted), flush=True)
    x = np.linspace(-1, 1, 150)
    frame = {"y": rng.gamma(2, np.exp(x)) * (rng.logistic(size=150) < x), "x": x}
    setting = Setting(imdac.fit(frame, "gamma", formula=["y ~ x", "zero ~ x"], seed=seed), seed)
    print("with slopes", setting.coverage({}, {"mean": setting.target(MEAN, {"x": 1})}), flush=True)


def _censored_fits(seed: int) -> Iterator[tuple[str, imdac.Fit, dict[str, float]]]:
    rng, x = np.random.default_rng(seed), np.linspace(-1, 1, 100)
    for n, share in ((60, 0.6), (200, 0.25)):
        limit = stats.gamma.ppf(share, 2, scale=0.5)
        yield (
            f"gamma, n = {n}, {share:.0%} below",
            imdac.fit(rng.gamma(2, 0.5, n), "gamma", censored=(limit, None), seed=seed),
            {"mu": 1, "shape": 2},
        )
    fit = imdac.fit({"y": x + rng.gumbel(size=100), "x": x}, "gev", formula="y ~ x", censored=(None, 0.15), seed=seed)
    yield "gev with a slope, n = 100, 60% above", fit, {"mu_Intercept": 0, "mu_x": 1, "sigma": 1, "xi": 0.1}


def censored(seed: int) -> None:
    """Every parameter, and the mean."""
    for title, fit, truth in _censored_fits(seed):
        setting = Setting(fit, seed)
        wanted = {"mean": setting.target(MEAN)} if fit.model == "gamma" else {}
        print(title, setting.coverage(truth, wanted, REPLICATES // 2), flush=True)


def forecasts(seed: int) -> None:
    """The chance that each interval holds its value, under the true law given the past; averaged over series."""
    rng, n = np.random.default_rng(seed), 200
    t = np.arange(n, dtype=float)
    frame = {"y": 3 + np.sin(t / 8) + rng.gamma(3, size=n), "t": t}
    cases: list[tuple[str, Any, int, dict[str, float]]] = [
        ("g-and-k", "y ~ 1", 1, {"g": 1, "k": 0.3, "rho": 0.85}),
        ("gev", "y ~ t + season(t, period=50)", 2, {"xi": 0.1, "rho": 0.6, "rho2": -0.3}),
    ]
    for model, formula, order, truth in cases:
        setting = Setting(imdac.fit(frame, model, formula=formula, ar=order, time="t", seed=seed), seed)
        thetas, values, ranking = setting.simulate(truth, FORECASTS)
        rows, design = (
            place_of(setting.result.valid, None, STEPS).design,
            setting.result.evidence.layout.design,
        )
        chances = []
        for own, inference in zip(values, setting.whole_fits(ranking)):
            ends = forecast(inference, Past(own, design), STEPS, rows, LEVEL, "both", seed)[:, 1:]
            chances.append(_true_chances(setting, thetas[:1], own, rows, ends))
        print(
            model,
            formula,
            f"ar={order}, steps {STEPS}:",
            (100 * np.mean(chances, axis=0)).round(1),
            "+-",
            (100 * stats.sem(chances)).round(1),
            flush=True,
        )


def _true_chances(setting: Setting, theta: Any, past: Any, rows: Any, ends: Any) -> Any:
    """Run the true autoregression of order one or two forward, by its own recursion."""
    likelihood, rng = setting.procedure.likelihood, np.random.default_rng(0)
    first, second = np.r_[np.tanh(theta[0, likelihood.partials] / 2), 0][:2]
    weights, means, effects = (
        np.array([second, first * (1 - second)]),
        list(likelihood.residuals(rng, past[None], theta)[0, -2:]),
        [0.0, 1.0],
    )
    for _ in range(STEPS.max()):
        means.append(weights @ means[-2:])
        effects.append(weights @ effects[-2:])
    spreads = np.sqrt((1 - first**2) * (1 - second**2) * np.cumsum(np.square(effects[1:])))[STEPS - 1]
    low, high = (setting.model.likelihood(rows).residuals(rng, end[None], theta)[0] for end in ends.T)
    centres = np.array(means)[STEPS + 1]
    return stats.norm.cdf(high, centres, spreads) - stats.norm.cdf(low, centres, spreads)


def series_forecasts(seed: int) -> None:
    """The other built-in series models. Each series is followed by one true future, so these are rougher."""
    rng, n = np.random.default_rng(seed), 500
    model: Any = imdac.load_emulator("stable-sv").model
    theta = model.space.to_theta({"mu": 0, "c": 1, "beta": 0, "alpha": 1.9, "phi": 0.95, "tau": 0.3})
    hits = []
    for y in model.simulate(rng, np.tile(theta.ravel(), (4 * FORECASTS, 1)), n + 30):
        found = imdac.fit(y[:n], "stable-sv", seed=seed).forecast(30, LEVEL)
        hits.append((found.low <= y[n:]) & (y[n:] <= found.high))
    print(
        "stable-sv, steps 1, 2-7, 8-30:",
        [round(100 * each.mean(), 1) for each in np.split(np.array(hits), [1, 7], axis=1)],
    )


FILES = {
    "durham_pm25_2011.csv": "",
    "wti_2017.csv": "--log-returns",
    "southbrisbane-aq-2018.csv": "--column 'PM2.5 (ug/m^3)' --daily median",
    "brisbanecbd-aq-2022.csv": "--column 'PM2.5 (ug/m^3)' --daily median",
    "portpirie.csv": "--column SeaLevel --time Year",
    "fremantle.csv": "--column SeaLevel --time Year",
    "abdom.txt": "--column y --time x",
    "ad_viz_plotval_data.csv": "--column 'Daily Mean PM2.5 Concentration' --daily mean",
    "ABD_2015.csv": "--column 'PM<sub>2.5</sub> particulate matter (Hourly measured)' --daily median",
    "DCOILWTICO.csv": "--log-returns --where 'DCOILWTICO>0'",
    "gk_fx_Ecdat_Garch.csv": "--column cd --log-returns",
    "SvData.csv": "--column GBPUSD",
    "dem2gbp.csv.gz": "",
    "danishClaims.csv": "",
    "rain.csv.gz": "--column rain",
    "cavanagh_theta_nn.csv": "--column rt --where participant_id=5",
}


def files(seed: int) -> None:
    """What `imdac compare` finds for each real file."""
    for name, flags in FILES.items():
        path = DATA / name if (DATA / name).exists() else resources.files("imdac") / "data" / name
        started, words = time.perf_counter(), [sys.executable, "-m", "imdac", "compare", str(path), *shlex.split(flags)]
        found = subprocess.run([*words, "--seed", str(seed)], capture_output=True, text=True, check=False)
        print(f"== {name} ({time.perf_counter() - started:.0f} s)\n{found.stdout or found.stderr}", flush=True)


def compare_time(seed: int) -> None:
    """`compare` on the last 4,700 oil returns, beside one fit of them by the stable-sv model."""
    returns = imdac.read(DATA / "DCOILWTICO.csv", log_returns=True, where="DCOILWTICO>0").values[-4700:]
    for name, work in {
        "compare": imdac.compare,
        "one fit": lambda y, seed: imdac.fit(y, "stable-sv", seed=seed),
    }.items():
        started = time.perf_counter()
        work(returns, seed=seed)  # type: ignore[operator]
        print(f"{name}: {time.perf_counter() - started:.1f} s", flush=True)


STUDIES: dict[str, Callable[[int], None]] = {
    study.__name__: study
    for study in (port_pirie, return_levels, means, zeros, censored, forecasts, series_forecasts, files, compare_time)
}

if __name__ == "__main__":
    command.run(__doc__, STUDIES)
