"""A fit and a site's summaries, as users hold them. Each method passes its result to an output function."""

import json
import pickle
from contextlib import suppress
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array
from emulators.atomic import PathLike
from emulators.errors import InputError, require_choice, require_count
from emulators.models.model import Statistic
from emulators.simulators.simulator import Simulator
from emulators.summarizers.description import on_stored_scales, skeleton
from emulators.summarizers.likelihood import WholeLikelihood
from emulators.summarizers.own_summaries import SummaryFunction
from emulators.summarizers.posterior import Posterior
from imdac import catalog
from imdac.diagnostics.own import Outcome
from imdac.engine.options import checked_seed
from imdac.facade.questions import Approximate, Questions, warn_of
from imdac.formulas.variables import At
from imdac.observations.site import Site
from imdac.output import exports, tables
from imdac.results import answers, groups, prediction, replicas
from imdac.results.forecasts import MOST_STEPS
from imdac.results.marginal import DEFAULT_LEVEL, Interval, numbers
from imdac.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Summaries(Site):
    """One site's summaries. They hold no observation.

    Attributes
    ----------
    name
        The site's name.
    n
        The number of observations; 0 for published estimates.
    sizes, estimates, information
        Arrays (B,), (B, p) and (B, p, p), in the model's working coordinates (docs/models.md). A regression is one
        block, and has its point and its information there, in the formulas' own coefficients.
    warnings
        What the fit checks found at the site.
    """

    def save(self, path: PathLike) -> None:
        """Write the summaries as JSON, for `imdac.combine` or `imdac.load`.

        Parameters
        ----------
        path
            The file to write.

        Returns
        -------
        None
            It only writes the file.

        Examples
        --------
        >>> north = imdac.summarize([1.2, 0.4, 2.9, 0.8], model="exponential")
        >>> north.save("north.json")
        >>> imdac.load("north.json").n
        4
        """
        from imdac.output.storage import summaries

        summaries.save(self, path)


class StatisticCheck:
    """The result of `Fit.check`.

    Attributes
    ----------
    pvalue
        The two-sided p-value. It is at least 0.01.
    observed, simulated
        The statistic of the data, and those of 199 data sets from the fit.
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome
        self.pvalue, self.observed, self.simulated = outcome.pvalue, float(outcome.observed), outcome.simulated

    def __repr__(self) -> str:
        return f"<Check of {self._outcome.name}: {self.observed:.4g} in the data, p = {self.pvalue:.2g}>"

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the statistic among its simulations.

        Parameters
        ----------
        path
            A file to save the figure in: png, svg, pdf or jpg.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Examples
        --------
        >>> fit = imdac.fit([2, 0, 3, 1, 0, 4, 2, 1], model="poisson")
        >>> len(fit.check(np.max).plot().axes)
        2
        """
        from imdac.output.plots import entries, figures

        return figures.finish(entries.check(self._outcome), path)


class Fit(Questions):
    """A fitted model with calibrated intervals and tests, from `imdac.fit`, `imdac.combine` or `imdac.load`.

    Attributes
    ----------
    estimate
        Each parameter's estimate, by name.
    model, n, blocks
        The model's name, the number of observations, and the block sizes.
    large_n
        Chi-square inference from the weighted mean, with the same methods. It is valid only in large samples.
    warnings
        Reasons for care, in plain words; each was also issued as an `imdac.FitWarning`.
    checks
        Each fit check by name, with its `pvalue` and its `warning` if it failed.
    status
        "valid"; "approximate", under a calibration with no guarantee, if a check could not run, or if an emulated
        likelihood came without its simulator; or "not guaranteed", if a check failed.
    calibration
        Where the `null` distribution came from, the `combiner`, the number of `simulations`, and the `margin`.
    checks_passed
        Whether every check passed, at every site. It is False just when the status is "not guaranteed".
    """

    def __init__(self, result: Result) -> None:
        super().__init__(result.valid, result.warnings)
        self._result = result
        self.model = result.model.name
        self.n = result.evidence.n
        self.blocks: list[int] = result.evidence.layout.sizes.tolist()
        self.large_n = Approximate(result.large_n, "large-n")
        self.checks = result.checks
        self.calibration = result.calibration
        self.status = result.status
        self.checks_passed = not result.failed
        self.warnings = result.warnings

    @property
    def robust(self) -> Approximate:
        """Approximate inference that allows for any weak dependence, with the methods of `large_n`.

        It is for a fit that took its data to be independent, and has them in their order.
        """
        return Approximate(self._result.robust, "robust")

    @cached_property
    def distribution(self) -> Any:
        """The law of one observation at the estimate, as a frozen SciPy distribution.

        For a spline scale it is that at the last time. For a block emulator of your own it is simulated, and has no
        density. For counts and zeros, `pdf` gives their probabilities.
        """
        return prediction.distribution(self._inference.model, self._inference.theta)

    def predict(self, level: float = DEFAULT_LEVEL, *, side: str = "both", at: At = None, steps: int = 1) -> Interval:
        """Return an interval for an observation to come, with the parameters' uncertainty included.

        For the built-in series models and `ar=`, it is conditional on the past.

        Parameters
        ----------
        level
            The confidence level, between 0 and 1.
        side
            "both"; "lower", for (low, inf), so that low is the value at risk; or "upper", for (-inf, high).
        at
            A value for each covariate of a formula, such as `{"Year": 1989}`. A series' time is by default its next
            one.
        steps
            How far ahead, up to 10,000.

        Returns
        -------
        tuple of float
            The low and the high end.

        Examples
        --------
        >>> fit = imdac.fit(np.random.default_rng(0).normal(size=200), model="g-and-k")
        >>> np.round(fit.predict(level=0.95))
        array([-2.,  2.])
        """
        found, notes = self._result.forecast(np.array([require_count("steps", steps, 1, MOST_STEPS)]), level, side, at)
        warn_of(notes)
        return float(found[0, 1]), float(found[0, 2])

    def forecast(self, steps: int = 1, level: float = DEFAULT_LEVEL, *, at: At = None) -> "DataFrame":
        """Return a prediction for each of the next observations. Seasons and trends go on by themselves.

        Parameters
        ----------
        steps
            How many, up to 10,000.
        level
            The confidence level, between 0 and 1.
        at
            For any other covariate, one value, or one for each step.

        Returns
        -------
        pandas.DataFrame
            The columns median, low and high, indexed by the step.

        Examples
        --------
        >>> fit = imdac.fit(np.random.default_rng(0).normal(size=200), model="g-and-k")
        >>> fit.forecast(steps=7).shape
        (7, 3)
        """
        ahead = np.arange(1, require_count("steps", steps, 1, MOST_STEPS) + 1)
        found, notes = self._result.forecast(ahead, level, "both", at)
        warn_of(notes)
        return exports.forecast(found)

    def to_frame(self, level: float = DEFAULT_LEVEL, *, exponentiate: bool = False) -> "DataFrame":
        """Return the estimates and intervals as a data frame.

        Parameters
        ----------
        level
            The confidence level, between 0 and 1.
        exponentiate
            Give each coefficient of a log or logit link as a ratio: of odds, rates, means or times. The other rows stay
            as they are, and `attrs["exponentiated"]` names these.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with estimate, low and high.

        Examples
        --------
        >>> fit = imdac.fit(np.random.default_rng(0).normal(size=200), model="g-and-k")
        >>> fit.to_frame().index.tolist()
        ['mu', 'sigma', 'g', 'k']
        """
        return exports.frame(self._result, level, answers.Questions(exponentiate=bool(exponentiate)))

    def terms(self) -> "DataFrame":
        """Test each whole term of the formulas, such as a factor or a season, given all the others.

        Returns
        -------
        pandas.DataFrame
            The number of `coefficients` and the `pvalue`, indexed by parameter and term.

        Examples
        --------
        >>> x = np.linspace(0, 1, 40)
        >>> frame = {"x": x, "y": 3 * x + np.random.default_rng(0).gumbel(size=40)}
        >>> fit = imdac.fit(frame, model="gev", formula="y ~ x")
        >>> bool(fit.terms().pvalue["mu", "x"] < 0.01)
        True
        """
        return exports.terms(self._result)

    def groups(self) -> "DataFrame":
        """Return each group's shrunken effects: how far its own coefficients lie from the means over all groups.

        Returns
        -------
        pandas.DataFrame
            A row for each group. For each coefficient that varies it has the effect, and then `se(name)`, which is
            approximate.

        Examples
        --------
        >>> fit = imdac.combine(imdac.published([0.1, 0.9, 0.4, 1.3], [0.2, 0.3, 0.2, 0.4]), vary=True)
        >>> fit.groups().columns.tolist()
        ['mu', 'se(mu)']
        """
        return exports.groups(self._result)

    def predict_group(self, name: str, level: float = DEFAULT_LEVEL) -> Interval:
        """Return an interval for a new group's own value of a coefficient, as for the effect in a new study.

        Parameters
        ----------
        name
            A coefficient or a parameter that differs between the groups.
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        tuple of float
            The low and the high end.

        Examples
        --------
        >>> fit = imdac.combine(imdac.published([0.1, 0.9, 0.4, 1.3], [0.2, 0.3, 0.2, 0.4]), vary=True)
        >>> low, high = fit.predict_group("mu")
        >>> low < fit.interval("mu")[0]
        True
        """
        level = self._inference.calibration.require_level(level)
        return groups.for_a_new_group(self._inference, name, level, self._result.options.seed)

    def simulate(self, count: int = 1, *, seed: int | None = None) -> Array:
        """Simulate data sets like the observed one, at the estimate: with its covariates, gaps, limits and groups.

        Each has new random effects. Its rows are those that were fitted, in their order: that of any times.

        Parameters
        ----------
        count
            How many.
        seed
            A fixed one by default.

        Returns
        -------
        numpy.ndarray
            The responses (count, n), with one more axis for vectors.

        Examples
        --------
        >>> fit = imdac.fit([2, 0, 3, 1, 0, 4, 2, 1], model="poisson")
        >>> fit.simulate(100).shape
        (100, 8)
        """
        return replicas.simulated(self._result, count, checked_seed(seed))

    def check(self, statistic: Statistic, *, seed: int | None = None) -> StatisticCheck:
        """Test whether the model reproduces a statistic. This allows for the estimate's coming from the same data.

        Parameters
        ----------
        statistic
            A function from a data set, as `simulate` gives one, to a number. It is called about 3,000 times.
        seed
            A fixed one by default.

        Returns
        -------
        StatisticCheck
            It has a `pvalue`, and a `plot` method. The fit's status stays as it is.

        Examples
        --------
        >>> fit = imdac.fit([0, 0, 7, 0, 9, 0, 6, 0, 8, 0], model="poisson")
        >>> fit.check(lambda y: np.mean(y == 0)).pvalue
        0.01
        """
        return StatisticCheck(replicas.checked(self._result, statistic, checked_seed(seed)))

    def to_dict(self, level: float = DEFAULT_LEVEL) -> dict[str, Any]:
        """Return what the command's --json prints.

        Parameters
        ----------
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        dict
            The estimates, intervals, status, warnings and checks, as JSON values.

        Examples
        --------
        >>> fit = imdac.fit(np.random.default_rng(0).normal(size=200), model="g-and-k")
        >>> fit.to_dict()["status"]
        'valid'
        """
        return exports.record(self._result, level)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a saved fit, with the summariser unless it ships with imdac."""
        import cloudpickle

        from imdac.output.storage import fits

        own: Any = None
        with suppress(InputError):  # a fit that was loaded without its model has none to send
            own = None if catalog.ships(self._result.summarizer()) else self._result.summarizer()
        try:
            own = own and cloudpickle.dumps(own)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(f"This fit's simulator cannot be pickled ({error}). Store it with fit.save.") from error
        return _unpickled, (fits.to_text(self._result, standalone=False), own)

    def summary(self, level: float = DEFAULT_LEVEL) -> tables.Table:
        """Return the table of estimates, intervals and warnings.

        Parameters
        ----------
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        str
            A table, which a notebook shows as HTML.

        Examples
        --------
        >>> fit = imdac.fit(np.random.default_rng(0).normal(size=200), model="g-and-k")
        >>> print(fit.summary(level=0.9).splitlines()[0])
        Model g-and-k: n = 200 in 1 block of 200
        """
        return tables.fit_table(self._result, level)

    def _shown(self) -> tables.Table:
        return self.summary(min(DEFAULT_LEVEL, 1 - self._inference.calibration.resolution))

    def __repr__(self) -> str:
        return str(self._shown())

    def _repr_html_(self) -> str:
        return self._shown().html()

    def exact_contour(self, values: ArrayLike, *, block: int | None = None) -> Array:
        """Return the exact likelihood-ratio contour of the gaussian or the exponential model.

        Parameters
        ----------
        values
            The values to try.
        block
            One block, counted from 0. By default, all the data.

        Returns
        -------
        numpy.ndarray
            The possibility of each value, which is its p-value.

        Examples
        --------
        >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
        >>> fit.exact_contour([0.3, 1.5]).round(2)
        array([0.04, 0.01])
        """
        return self._result.exact_contour(numbers(values), block)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        kind: str = "contours",
        level: float = DEFAULT_LEVEL,
        along: str | None = None,
        at: At = None,
        steps: int = 30,
    ) -> "Figure":
        """Draw a picture of the fit.

        Parameters
        ----------
        path
            A file to save the figure in: png, svg, pdf or jpg.
        kind
            "contours", "pairs" or "coefficients", of the parameters; "data", "density", "quantiles" or
            "autocorrelations", to compare the data with the fit; "return-levels"; "residuals" or "centiles", for a
            formula; "probability", for a binomial's; "rootogram", for counts; "survival", for lifetimes and censored
            values; "forecast", for a series; "forest", for sites or groups; or "scale", "basis" or "months", for the
            spline models.
        level
            The confidence level, between 0 and 1.
        along
            The covariate that centiles or a probability are drawn along: by default, the first that is no factor. For
            survival curves, the one that groups the rows.
        at
            The covariates of centiles, return levels and forecasts.
        steps
            The length of a forecast.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Examples
        --------
        >>> fit = imdac.fit(np.random.default_rng(0).normal(size=200), model="g-and-k")
        >>> len(fit.plot("contours.png").axes)
        4
        """
        from imdac.output import plots

        require_choice("kind of plot for this fit", kind, plots.kinds(self._result))
        view = plots.View(along, at, require_count("steps", steps, 1, MOST_STEPS))
        figure = plots.draw(self._result, kind, self._inference.calibration.require_level(level), view)
        return plots.figures.finish(figure, path)

    def report(self, path: PathLike, *, level: float = DEFAULT_LEVEL) -> None:
        """Write one self-contained HTML page: data, intervals, contours, checks, and how to reproduce them.

        Parameters
        ----------
        path
            The file to write.
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        None
            It only writes the file.

        Examples
        --------
        >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
        >>> fit.report("report.html")
        """
        from imdac.output.report import write_report

        write_report(self._result, path, level)

    def save(self, path: PathLike) -> None:
        """Write the fit to one file, for `imdac.load`. It includes the data; summaries are the format that does not.

        Parameters
        ----------
        path
            The file to write.

        Returns
        -------
        None
            It only writes the file.

        Examples
        --------
        >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
        >>> fit.save("fit.json")
        >>> imdac.load("fit.json").n
        8
        """
        from imdac.output.storage import fits

        fits.save(self._result, path)


def restored(
    record: dict[str, Any],
    model: catalog.ModelArgument | None = None,
    summaries: SummaryFunction | Posterior | None = None,
) -> Fit:
    """Return a saved fit. It looks for its summariser only when a question needs it."""
    from imdac.output.storage import fits

    evidence = fits.read_evidence(record)
    reference = evidence.sites[0].reference
    if isinstance(model, Simulator) and "regression" not in reference["model"]:
        model = model.with_scales(record.get("scales", {}))
    summarizer = cache(lambda: catalog.recall(reference, model, summaries))
    if model is not None or reference["summaries"] == WholeLikelihood.kind or evidence.sites[0].regression:
        try:
            return Fit(fits.read_result(record, evidence, summarizer().model, summarizer))
        except InputError:  # a user's own family is not at hand, and the file may keep its parameters' profiles
            if model is not None or not record.get("profiles"):
                raise
    fitted = on_stored_scales(skeleton(reference["model"]), record)
    return Fit(fits.read_result(record, evidence, fitted, summarizer))


def _unpickled(text: str, own: bytes | None) -> Fit:
    from imdac.output.storage import fits

    record = json.loads(text)
    if own is None:
        return restored(record)
    summarizer = pickle.loads(own)
    return Fit(fits.read_result(record, fits.read_evidence(record), summarizer.model, lambda: summarizer))


def result_of(fit: Fit) -> Result:
    """Return the value behind a fit. This is for the command line, and is not public."""
    return fit._result  # noqa: SLF001
