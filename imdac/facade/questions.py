"""What any inference can be asked, as users see it. Each method passes its question on to `results`."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array
from emulators.atomic import PathLike
from emulators.errors import FitWarning, InputError
from emulators.models.quantity import MEAN, Quantity
from imdac.formulas.variables import At
from imdac.observations.checked import Times
from imdac.output import exports, tables
from imdac.results import contrasts, curves, joint, quantities, rows
from imdac.results.functions import ParameterFunction, expectations
from imdac.results.inference import Inference
from imdac.results.marginal import DEFAULT_LEVEL, Hypothesis, Interval, Marginal, numbers
from imdac.results.result import APPROXIMATE

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

Value = TypeVar("Value")


class Decision(NamedTuple):
    """A test's p-value, which is the hypothesis's possibility, and whether it is rejected."""

    pvalue: float
    reject: bool


class Region(joint.Region):
    """A two-parameter confidence region on a grid: the points where `contour` (len(y), len(x)) exceeds 1 - level."""

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the region.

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
        >>> fit = imdac.fit(np.random.default_rng(0).normal(size=200), model="g-and-k")
        >>> fit.region("g", "k").plot().axes[0].get_xlabel()
        'g'
        """
        from imdac.output.plots import contours, figures

        return figures.finish(contours.region(self), path)


class Questions:
    """What a fit, its `large_n` and its `robust` can all be asked. Warnings in `said` are not issued again."""

    def __init__(self, inference: Inference, said: list[str]) -> None:
        self._inference, self._said = inference, said
        self.estimate = inference.estimate

    def interval(self, name: str, level: float = DEFAULT_LEVEL) -> Interval:
        """Return a parameter's confidence interval: the smallest interval that holds `confidence_set`.

        A warning says if it reaches the edge of the trained range, is unbounded, or spans a disconnected set. An
        empty set, which the default ranking never gives, is (nan, nan) with a warning.

        Parameters
        ----------
        name
            A parameter's name.
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        tuple of float
            The low and the high end.

        Examples
        --------
        >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
        >>> np.round(fit.interval("rate", level=0.9), 1)
        array([0.3, 1.1])
        """
        interval, notes = self._inference.marginal(name).noted_interval(level)
        warn_of([note for note in notes if note not in self._said])
        return interval

    def confidence_set(self, name: str, level: float = DEFAULT_LEVEL) -> list[Interval]:
        """Return the values of a parameter whose contour exceeds 1 - level, as a list of intervals.

        Parameters
        ----------
        name
            A parameter's name.
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        list of tuple
            Each piece's low and high end.

        Examples
        --------
        >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
        >>> np.round(fit.confidence_set("rate"), 1)
        array([[0.2, 1.2]])
        """
        return self._inference.marginal(name).confidence_set(level)

    def contour(self, name: str, values: ArrayLike) -> Array:
        """Return a parameter's marginal contour at the values, as an array of their shape.

        Parameters
        ----------
        name
            A parameter's name.
        values
            The values to try.

        Returns
        -------
        numpy.ndarray
            The possibility of each value, which is its p-value.

        Examples
        --------
        >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
        >>> fit.contour("rate", [0.2, 0.7, 2]).round(1)
        array([0., 1., 0.])
        """
        return self._inference.marginal(name).contour(values)

    def joint_contour(self, values: Mapping[str, ArrayLike] | None = None, /, **more: ArrayLike) -> Array:
        """Return the contour of the named parameters together, such as `joint_contour(g=2, k=[0.4, 0.5])`.

        Values are broadcast against each other. Parameters left out are nuisance.

        Parameters
        ----------
        values, **more
            The values of each parameter, in a dict or as keywords.

        Returns
        -------
        numpy.ndarray
            The possibility of each value, which is its p-value.

        Examples
        --------
        >>> fit = imdac.fit(np.random.default_rng(0).normal(size=200), model="g-and-k")
        >>> fit.joint_contour(g=0, k=[0, 1]) > 0.05
        array([ True, False])
        """
        return self._inference.joint_contour(_merged(values, more))

    def possibility(self, hypothesis: Mapping[str, Hypothesis] | None = None, /, **more: Hypothesis) -> float:
        """Return how plausible a hypothesis is. This is a valid p-value for it.

        Parameters
        ----------
        hypothesis, **more
            A dict, or keywords. Each named parameter has a value, or a closed range (low, high) with None for no bound.

        Returns
        -------
        float
            A number from 0 to 1.

        Examples
        --------
        >>> fit = imdac.fit(np.random.default_rng(0).normal(size=200), model="g-and-k")
        >>> fit.possibility(k=(0.5, None)) < 0.05
        True
        """
        return self._inference.possibility(_merged(hypothesis, more))

    def necessity(self, hypothesis: Mapping[str, Hypothesis] | None = None, /, **more: Hypothesis) -> float:
        """Return how strongly the data support a hypothesis: one less the possibility that it is false.

        Parameters
        ----------
        hypothesis, **more
            A dict, or keywords. Each named parameter has a value, or a closed range (low, high) with None for no bound.

        Returns
        -------
        float
            A number from 0 to 1.

        Examples
        --------
        >>> fit = imdac.fit(np.random.default_rng(0).normal(size=200), model="g-and-k")
        >>> fit.necessity(k=(None, 0.5)) > 0.95
        True
        """
        return self._inference.necessity(_merged(hypothesis, more))

    def test(
        self, hypothesis: Mapping[str, Hypothesis] | None = None, /, *, level: float = DEFAULT_LEVEL, **more: Hypothesis
    ) -> Decision:
        """Test a hypothesis. A true one is rejected with probability at most 1 - level.

        Parameters
        ----------
        hypothesis, **more
            A dict, or keywords. Each named parameter has a value, or a closed range (low, high) with None for no bound.
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        Decision
            The `pvalue`, and whether to `reject`.

        Examples
        --------
        >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
        >>> fit.test(rate=3).reject
        True
        """
        level = self._inference.calibration.require_level(level)
        pvalue = self.possibility(hypothesis, **more)
        return Decision(pvalue, pvalue <= 1 - level + 1e-12)

    def region(self, first: str, second: str, level: float = DEFAULT_LEVEL) -> Region:
        """Return the confidence region of two parameters, on a grid.

        Parameters
        ----------
        first, second
            The parameters' names.
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        Region
            The grids `x` and `y`, the `contour` on them, which points are `inside`, and a `plot` method.

        Examples
        --------
        >>> fit = imdac.fit(np.random.default_rng(0).normal(size=200), model="g-and-k")
        >>> fit.region("g", "k").n_parts
        1
        """
        return Region(**vars(self._inference.region(first, second, level)))

    def derive(self, function: ParameterFunction, name: str = "the function") -> Marginal:
        """Return the contour of a smooth function of the parameters. It is calibrated on first use.

        Parameters
        ----------
        function
            Takes a dict of the parameters, as arrays, and returns a number for each of their values.
        name
            What to call it in warnings.

        Returns
        -------
        Marginal
            It has an `estimate`, and methods such as `interval`.

        Examples
        --------
        >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
        >>> half_life = fit.derive(lambda p: np.log(2) / p["rate"])
        >>> round(half_life.estimate, 2)
        0.99
        """
        return self._inference.derive(function, name)

    def _contour_of(self, quantity: Quantity, at: At) -> Marginal:
        place = rows.place_of(self._inference, at)
        marginal = quantities.contour_of(place.inference, quantity, place.design)
        infinite = f"At the estimate, {quantity} is infinite or does not exist: the law's tail is too heavy."
        warn_of(place.notes + [infinite] * (quantity == MEAN and not np.isfinite(marginal.estimate)), stacklevel=4)
        return marginal

    def quantile(self, probability: float, *, at: At = None) -> Marginal:
        """Return the contour of a quantile of the fitted law. Value at risk is minus a low quantile.

        Parameters
        ----------
        probability
            The chance of a value below the quantile.
        at
            A value for each covariate of a formula, such as `{"Year": 1989}`. A series' time is by default its next
            one.

        Returns
        -------
        Marginal
            It has an `estimate`, and methods such as `interval`.

        Examples
        --------
        >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
        >>> round(fit.quantile(0.99).estimate, 1)
        6.6
        """
        return self._contour_of(Quantity.checked("quantile", probability), at)

    def shortfall(self, probability: float, *, at: At = None) -> Marginal:
        """Return the marginal contour of the mean beyond a quantile: below it up to 0.5, and otherwise above it.

        Where that mean may not exist, the interval is unbounded, and a warning says why.

        Parameters
        ----------
        probability
            The chance of a value below the quantile.
        at
            A value for each covariate of a formula, such as `{"Year": 1989}`. A series' time is by default its next
            one.

        Returns
        -------
        Marginal
            It has an `estimate`, and methods such as `interval`.

        Examples
        --------
        >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
        >>> round(fit.shortfall(0.99).estimate, 1)
        8.0
        """
        return self._contour_of(Quantity.checked("shortfall", probability), at)

    def mean(self, *, at: At = None) -> Marginal:
        """Return the marginal contour of the fitted law's mean. Where it may be infinite, a warning says so.

        Parameters
        ----------
        at
            A value for each covariate of a formula, such as `{"Year": 1989}`. A series' time is by default its next
            one.

        Returns
        -------
        Marginal
            It has an `estimate`, and methods such as `interval`.

        Examples
        --------
        >>> x = np.linspace(0, 1, 40)
        >>> frame = {"x": x, "y": 3 * x + np.random.default_rng(0).gumbel(size=40)}
        >>> fit = imdac.fit(frame, model="gev", formula="y ~ x")
        >>> round(fit.mean(at={"x": 1}).estimate)
        3
        """
        return self._contour_of(MEAN, at)

    def exceedance(self, value: float, *, at: At = None) -> Marginal:
        """Return the contour of the chance that an observation is larger than a value. For a lifetime, it is survival.

        Parameters
        ----------
        value
            The value, on the scale of the formula's response.
        at
            A value for each covariate of a formula, such as `{"arm": "new"}`.

        Returns
        -------
        Marginal
            It has an `estimate`, and methods such as `interval`.

        Examples
        --------
        >>> fit = imdac.fit([120, 310, 450, 500, 500], model="weibull", event=[1, 1, 1, 0, 0])
        >>> round(fit.exceedance(365).estimate, 1)
        0.6
        """
        return self._contour_of(Quantity.exceedance(value), at)

    def contrast(self, first: At, second: At, *, ratio: bool = False, quantile: float | None = None) -> Marginal:
        """Return the contour of the mean at some covariates, less that at others; or of their ratio.

        For a binomial these are the risk difference and the relative risk.

        Parameters
        ----------
        first, second
            Values of the same covariates, such as `{"arm": "new"}` and `{"arm": "old"}`. Any other is held at its
            median or its commonest level, and a warning says so if that matters.
        ratio
            Divide the first by the second.
        quantile
            Compare the quantile with this probability, in place of the mean.

        Returns
        -------
        Marginal
            It has an `estimate`, and methods such as `interval`.

        Examples
        --------
        >>> frame = {"arm": list("aaabbb"), "y": [5.1, 4.9, 5.6, 7.0, 7.4, 7.2]}
        >>> fit = imdac.fit(frame, model="normal", formula="y ~ arm")
        >>> round(fit.contrast({"arm": "b"}, {"arm": "a"}).estimate, 1)
        2.0
        """
        quantity = MEAN if quantile is None else Quantity.checked("quantile", quantile)
        marginal, notes = contrasts.contrast(self._inference, quantity, first, second, ratio)
        warn_of(notes)
        return marginal

    def curve(
        self, name: str, *, quantile: float | None = None, level: float = DEFAULT_LEVEL, at: At = None
    ) -> "DataFrame":
        """Return the mean, or a quantile, along a covariate. Each row's interval holds at the level by itself.

        Parameters
        ----------
        name
            The covariate.
        quantile
            The quantile's probability. Without it, the curve is the mean's.
        level
            The confidence level, between 0 and 1.
        at
            The other covariates' values, by default their medians or commonest levels; and any list of this one's.

        Returns
        -------
        pandas.DataFrame
            A row for each point, with the covariate, estimate, low and high.

        Examples
        --------
        >>> x = np.linspace(0, 1, 40)
        >>> frame = {"x": x, "y": 3 * x + np.random.default_rng(0).gumbel(size=40)}
        >>> fit = imdac.fit(frame, model="gev", formula="y ~ x")
        >>> fit.curve("x", quantile=0.9, at={"x": [0, 1]}).columns.tolist()
        ['x', 'estimate', 'low', 'high']
        """
        quantity = MEAN if quantile is None else Quantity.checked("quantile", quantile)
        path, found = curves.intervals_along(self._inference, quantity, name, at, level)
        warn_of(path.notes)
        return exports.curve(self._inference, path, found)

    def expectation(self, function: ParameterFunction) -> Interval:
        """Return the lower and upper expectations of a function of the parameters, under the joint contour.

        Parameters
        ----------
        function
            Takes a dict of the parameters, as arrays, and returns a number for each of their values.

        Returns
        -------
        tuple of float
            The lower and the upper expectation.

        Examples
        --------
        >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
        >>> np.round(fit.expectation(lambda p: p["rate"]), 1)
        array([0.5, 0.9])
        """
        return expectations(self._inference.calibration, self._inference.model, self._inference.ranking, function)

    def scale_curve(
        self, level: float = DEFAULT_LEVEL, *, simultaneous: bool = False, time: Times | None = None
    ) -> "DataFrame":
        """Return a spline model's scale over time.

        Parameters
        ----------
        level
            The confidence level, between 0 and 1.
        simultaneous
            Give a band that holds the whole curve, in place of an interval for each time.
        time
            Times within the data's span. By default, the observed ones.

        Returns
        -------
        pandas.DataFrame
            The columns time, estimate, low and high.

        Examples
        --------
        >>> y = np.random.default_rng(0).normal(size=120)
        >>> fit = imdac.fit(y, model="spline-g-and-k", time=np.arange(120), simulations=40)
        >>> fit.scale_curve().shape
        (120, 4)
        """
        return self._inference.curve.table(level, simultaneous, time)

    def scale_contour(self, values: ArrayLike, *, time: Times | None = None) -> Array:
        """Return the contour of a spline model's scale at each time.

        Parameters
        ----------
        values
            Scales to try: the same (v,) at all times, or (times, v).
        time
            Times within the data's span. By default, the observed ones.

        Returns
        -------
        numpy.ndarray
            The possibilities (times, v).

        Examples
        --------
        >>> y = np.random.default_rng(0).normal(size=120)
        >>> fit = imdac.fit(y, model="spline-g-and-k", time=np.arange(120), simulations=40)
        >>> fit.scale_contour([1, 50], time=[60]) > 0.01
        array([[ True, False]])
        """
        return self._inference.curve.contour(numbers(values), time)


class Approximate(Questions):
    """Inference that carries no guarantee: `fit.large_n` and `fit.robust`. Its `status` is "approximate"."""

    status = APPROXIMATE

    def __init__(self, inference: Inference, label: str) -> None:
        super().__init__(inference, [])
        self._label = label

    def summary(self, level: float = DEFAULT_LEVEL) -> tables.Table:
        """Return the table of estimates and intervals.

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
        >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
        >>> print(fit.large_n.summary().splitlines()[0])
        Model exponential: 95% large-n intervals, approximate
        """
        return tables.approximate_table(self._inference, self._label, level)

    def __repr__(self) -> str:
        return str(self.summary())

    def plot(self, path: PathLike | None = None, *, level: float = DEFAULT_LEVEL) -> "Figure":
        """Draw each parameter's contour.

        Parameters
        ----------
        path
            A file to save the figure in: png, svg, pdf or jpg.
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Examples
        --------
        >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
        >>> len(fit.large_n.plot().axes)
        1
        """
        from imdac.output.plots import contours, figures

        title = f"{figures.literal(self._inference.model.name)} fit"
        return figures.finish(contours.overlaid({self._label: self._inference}, level, title), path)


def warn_of(notes: list[str], stacklevel: int = 3) -> None:
    """Issue each note as a warning, from the user's own line."""
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=stacklevel)


def _merged(mapping: Mapping[str, Value] | None, keywords: dict[str, Value]) -> dict[str, Value]:
    if mapping is not None and not hasattr(mapping, "keys"):
        raise InputError(f"Give parameters by name, as keywords or in a dict, not as {type(mapping).__name__}.")
    return {**({} if mapping is None else mapping), **keywords}
