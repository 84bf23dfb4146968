"""The objects that users hold. Each method passes its question to a result, or the result to an output function."""

import json
import pickle
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array
from emulators.atomic import PathLike
from emulators.errors import FitWarning, InputError, require_choice, require_count
from emulators.models.quantity import MEAN, Quantity
from emulators.simulators.simulator import Simulator
from emulators.summarizers.description import on_stored_scales, skeleton
from emulators.summarizers.likelihood import WholeLikelihood
from emulators.summarizers.own_summaries import SummaryFunction
from emulators.summarizers.posterior import Posterior
from imdac import catalog
from imdac.observations.checked import Times
from imdac.observations.site import Site
from imdac.observations.variables import At
from imdac.output import exports, tables
from imdac.results import curves, joint, prediction, quantities, rows
from imdac.results.forecasts import MOST_STEPS
from imdac.results.functions import ParameterFunction, expectations
from imdac.results.inference import Inference
from imdac.results.marginal import DEFAULT_LEVEL, Hypothesis, Interval, Marginal, numbers
from imdac.results.result import APPROXIMATE, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

Value = TypeVar("Value")


class Decision(NamedTuple):
    """A test's p-value, which is the hypothesis's possibility, and whether it is rejected."""

    pvalue: float
    reject: bool


class Summaries(Site):
    """One site's block summaries. They hold no observation.

    Attributes
    ----------
    name
        The site's name.
    n
        The number of observations; 0 for published estimates.
    sizes, estimates, information
        Arrays (B,), (B, p) and (B, p, p), in the model's working coordinates (docs/models.md).
    warnings
        What the fit checks found at the site.
    """

    def save(self, path: PathLike) -> None:
        """Write the summaries as JSON, for `imdac.combine` or `imdac.load`."""
        from imdac.output.storage import summaries

        summaries.save(self, path)


class Region(joint.Region):
    """A two-parameter confidence region on a grid: the points where `contour` (len(y), len(x)) exceeds 1 - level."""

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the region; return the Matplotlib figure, and save it if a path is given."""
        from imdac.output.plots import contours, figures

        return figures.finish(contours.region(self), path)


class _Questions:
    """What a fit, its `large_n` and its `robust` can all be asked. Warnings in `said` are not issued again."""

    def __init__(self, inference: Inference, said: list[str]) -> None:
        self._inference, self._said = inference, said
        self.estimate = inference.estimate

    def interval(self, name: str, level: float = DEFAULT_LEVEL) -> Interval:
        """Return a parameter's confidence interval: the smallest interval that holds `confidence_set`.

        A warning says if it reaches the edge of the trained range, is unbounded, or spans a disconnected set. An
        empty set, which the default ranking never gives, is (nan, nan) with a warning.
        """
        interval, notes = self._inference.marginal(name).noted_interval(level)
        for note in notes:
            if note not in self._said:
                warnings.warn(note, FitWarning, stacklevel=2)
        return interval

    def confidence_set(self, name: str, level: float = DEFAULT_LEVEL) -> list[Interval]:
        """Return the values of a parameter whose contour exceeds 1 - level, as a list of intervals."""
        return self._inference.marginal(name).confidence_set(level)

    def contour(self, name: str, values: ArrayLike) -> Array:
        """Return a parameter's marginal contour at the values, as an array of their shape."""
        return self._inference.marginal(name).contour(values)

    def joint_contour(self, values: Mapping[str, ArrayLike] | None = None, /, **more: ArrayLike) -> Array:
        """Return the contour of the named parameters together, such as `joint_contour(g=2, k=[0.4, 0.5])`.

        Values are broadcast against each other. Parameters left out are nuisance.
        """
        return self._inference.joint_contour(_merged(values, more))

    def possibility(self, hypothesis: Mapping[str, Hypothesis] | None = None, /, **more: Hypothesis) -> float:
        """Return how plausible a hypothesis is, such as `possibility(g=(0, None), k=0.5)`. It is a valid p-value.

        Each named parameter takes a value, or a closed range (low, high) with None for no bound. All must hold.
        """
        return self._inference.possibility(_merged(hypothesis, more))

    def necessity(self, hypothesis: Mapping[str, Hypothesis] | None = None, /, **more: Hypothesis) -> float:
        """Return how strongly the data support a hypothesis: one less the possibility that it is false."""
        return self._inference.necessity(_merged(hypothesis, more))

    def test(
        self, hypothesis: Mapping[str, Hypothesis] | None = None, /, *, level: float = DEFAULT_LEVEL, **more: Hypothesis
    ) -> Decision:
        """Test a hypothesis, given as to `possibility`. A true one is rejected with probability at most 1 - level."""
        level = self._inference.calibration.require_level(level)
        pvalue = self.possibility(hypothesis, **more)
        return Decision(pvalue, pvalue <= 1 - level + 1e-12)

    def region(self, first: str, second: str, level: float = DEFAULT_LEVEL) -> Region:
        """Return the confidence region of two parameters, on a grid, with a `plot` method."""
        return Region(**vars(self._inference.region(first, second, level)))

    def derive(self, function: ParameterFunction, name: str = "the function") -> Marginal:
        """Return the marginal contour of a smooth function of the parameters, such as `lambda p: p["g"] / p["k"]`.

        The function gets a dict of arrays. Its own null distribution is calibrated, on first use.
        """
        return self._inference.derive(function, name)

    def _contour_of(self, quantity: Quantity, at: At) -> Marginal:
        place = rows.place_of(self._inference, at)
        marginal = quantities.contour_of(self._inference, quantity, place.rows[0])
        infinite = f"At the estimate, {quantity} is infinite or does not exist: the law's tail is too heavy."
        _warn(place.notes + [infinite] * (quantity == MEAN and not np.isfinite(marginal.estimate)), stacklevel=4)
        return marginal

    def quantile(self, probability: float, *, at: At = None) -> Marginal:
        """Return the marginal contour of a quantile of the fitted law. Value at risk is minus a low quantile.

        A fit with a formula needs a value for each covariate, such as `at={"Year": 1989}`. A series' time is by default
        its next one.
        """
        return self._contour_of(Quantity.checked("quantile", probability), at)

    def shortfall(self, probability: float, *, at: At = None) -> Marginal:
        """Return the marginal contour of the mean beyond a quantile: below it up to 0.5, and otherwise above it.

        Where that mean may not exist, the interval is unbounded, and a warning says why.
        """
        return self._contour_of(Quantity.checked("shortfall", probability), at)

    def mean(self, *, at: At = None) -> Marginal:
        """Return the marginal contour of the fitted law's mean. Where it may be infinite, a warning says so."""
        return self._contour_of(MEAN, at)

    def curve(
        self, name: str, *, quantile: float | None = None, level: float = DEFAULT_LEVEL, at: At = None
    ) -> "DataFrame":
        """Return the mean, or a quantile, along a covariate, with columns for it and for estimate, low and high.

        Each row's interval holds at this level by itself. `at` may list the covariate's values, and give the others',
        which are otherwise held at their medians or commonest levels.
        """
        quantity = MEAN if quantile is None else Quantity.checked("quantile", quantile)
        path, found = curves.intervals_along(self._inference, quantity, name, at, level)
        _warn(path.notes)
        return exports.curve(self._inference, path, found)

    def expectation(self, function: ParameterFunction) -> Interval:
        """Return the lower and upper expectations of a function of the parameters, under the joint contour."""
        return expectations(self._inference.calibration, self._inference.model, self._inference.ranking, function)

    def scale_curve(
        self, level: float = DEFAULT_LEVEL, *, simultaneous: bool = False, time: Times | None = None
    ) -> "DataFrame":
        """Return the spline model's scale, with columns time, estimate, low and high.

        Each row's interval holds at this level or, if `simultaneous`, the whole curve lies in the band. By default
        there is a row for each observed time; `time` may name others within their span.
        """
        return self._inference.curve.table(level, simultaneous, time)

    def scale_contour(self, values: ArrayLike, *, time: Times | None = None) -> Array:
        """Return the contour (times, v) of each time's scale, at values (v,) or (times, v)."""
        return self._inference.curve.contour(numbers(values), time)


class Approximate(_Questions):
    """Inference that carries no guarantee: `fit.large_n` and `fit.robust`. Its `status` is "approximate"."""

    status = APPROXIMATE

    def __init__(self, inference: Inference, label: str) -> None:
        super().__init__(inference, [])
        self._label = label

    def summary(self, level: float = DEFAULT_LEVEL) -> tables.Table:
        """Return the table of estimates and intervals."""
        return tables.approximate_table(self._inference, self._label, level)

    def __repr__(self) -> str:
        return str(self.summary())

    def plot(self, path: PathLike | None = None, *, level: float = DEFAULT_LEVEL) -> "Figure":
        """Draw each parameter's contour, save the figure if a path is given, and return it."""
        from imdac.output.plots import contours, figures

        title = f"{figures.literal(self._inference.model.name)} fit"
        return figures.finish(contours.overlaid({self._label: self._inference}, level, title), path)


class Fit(_Questions):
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
        "valid"; "approximate", under a calibration with no guarantee or if a check could not run; or
        "not guaranteed", if a check failed.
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
        """Return an interval for the observation so many `steps` ahead, with the parameters' uncertainty included.

        For the built-in series models and `ar=`, it is conditional on the past. With `side="lower"` it is (low, inf),
        so that low is the value at risk at this level; with `side="upper"`, (-inf, high).
        """
        found, notes = self._result.forecast(np.array([require_count("steps", steps, 1, MOST_STEPS)]), level, side, at)
        _warn(notes)
        return float(found[0, 1]), float(found[0, 2])

    def forecast(self, steps: int = 1, level: float = DEFAULT_LEVEL, *, at: At = None) -> "DataFrame":
        """Return the median, low and high of each observation up to so many `steps` ahead.

        Seasons and trends in a series' time go on by themselves. For any other covariate, `at` gives one value, or one
        for each step.
        """
        ahead = np.arange(1, require_count("steps", steps, 1, MOST_STEPS) + 1)
        found, notes = self._result.forecast(ahead, level, "both", at)
        _warn(notes)
        return exports.forecast(found)

    def to_frame(self, level: float = DEFAULT_LEVEL) -> "DataFrame":
        """Return a pandas DataFrame with a row for each parameter, and the columns estimate, low and high."""
        return exports.frame(self._result, level)

    def terms(self) -> "DataFrame":
        """Return the p-value of each whole term of the formulas, such as a factor or a season, given all the others.

        The DataFrame is indexed by parameter and term. Its columns are the number of `coefficients`, and the `pvalue`.
        """
        return exports.terms(self._result)

    def to_dict(self, level: float = DEFAULT_LEVEL) -> dict[str, Any]:
        """Return what the command's --json prints."""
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
        """Return the table of estimates, intervals and warnings: text in a terminal, HTML in a notebook."""
        return tables.fit_table(self._result, level)

    def _shown(self) -> tables.Table:
        return self.summary(min(DEFAULT_LEVEL, 1 - self._inference.calibration.resolution))

    def __repr__(self) -> str:
        return str(self._shown())

    def _repr_html_(self) -> str:
        return self._shown().html()

    def exact_contour(self, values: ArrayLike, *, block: int | None = None) -> Array:
        """Return a closed-form model's exact likelihood-ratio contour: of all the data, or of one block (from 0)."""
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
        """Draw a Matplotlib figure, save it if a path is given, and return it.

        `kind` is "contours", "pairs", "data", or observed against fitted "density", "quantiles" or "autocorrelations"; "forest"
        for combined sites; "residuals", "coefficients" or "centiles" (`along` a covariate) for a formula;
        "return-levels"; "forecast" (so many `steps`) for a series; or, for the spline models, "scale", "basis" or
        "months" (each day's contour). `at` gives the covariates of centiles, return levels and forecasts.
        """
        from imdac.output import plots

        require_choice("kind of plot for this fit", kind, plots.kinds(self._result))
        view = plots.View(along, at, require_count("steps", steps, 1, MOST_STEPS))
        figure = plots.draw(self._result, kind, self._inference.calibration.require_level(level), view)
        return plots.figures.finish(figure, path)

    def report(self, path: PathLike, *, level: float = DEFAULT_LEVEL) -> None:
        """Write one self-contained HTML page: data, intervals, contours, checks, and how to reproduce them."""
        from imdac.output.report import write_report

        write_report(self._result, path, level)

    def save(self, path: PathLike) -> None:
        """Write the fit to one file, for `imdac.load`. It includes the data; summaries are the format that does not."""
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
    by_likelihood = reference["summaries"] == WholeLikelihood.kind  # its very ranking needs the model
    fitted = (
        summarizer().model
        if model is not None or by_likelihood
        else on_stored_scales(skeleton(reference["model"]), record)
    )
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


def _warn(notes: list[str], stacklevel: int = 3) -> None:
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=stacklevel)


def _merged(mapping: Mapping[str, Value] | None, keywords: dict[str, Value]) -> dict[str, Value]:
    if mapping is not None and not hasattr(mapping, "keys"):
        raise InputError(f"Give parameters by name, as keywords or in a dict, not as {type(mapping).__name__}.")
    return {**({} if mapping is None else mapping), **keywords}
