"""The result of a fit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.atomic import PathLike
from emulators.closed_form import ClosedForm
from emulators.errors import InputError, require_choice, require_count
from emulators.model import Model
from emulators.summarizer import Layout, Summarizer
from imdac import tables
from imdac.diagnostics import Check
from imdac.engine.law import LargeSampleLaw, Law
from imdac.engine.options import Options
from imdac.engine.ranking import Pooled
from imdac.inference import Inference
from imdac.marginal import DEFAULT_LEVEL, numbers
from imdac.summaries import Summaries


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a fit rests on: the sites' summaries and, unless they were combined from afar, the data."""

    sites: list[Summaries]
    layout: Layout
    values: Array | None = None
    time: Array | None = None
    source: dict[str, Any] = field(default_factory=dict)

    def stacked(self) -> tuple[Array, Array]:
        """Return all the estimates (1, B, p) and information (1, B, p, p)."""
        estimates, information = zip(*((site.estimates, site.information) for site in self.sites))
        return np.concatenate(estimates)[None], np.concatenate(information)[None]


class LargeSample(Inference):
    """The chi-square IM of the weighted mean, as `fit.large_n`: valid only in large samples."""

    def summary(self, level: float = DEFAULT_LEVEL) -> tables.Table:
        """Return the table of estimates and intervals."""
        return tables.large_sample_table(self, level)

    def __repr__(self) -> str:
        return str(self.summary())

    def plot(self, path: PathLike | None = None, *, level: float = DEFAULT_LEVEL) -> Any:
        """Draw each parameter's contour, save the figure if a path is given, and return it."""
        from imdac.plots import contours, figures

        return figures.finish(
            contours.overlaid({"large-n": self}, level, f"{figures.literal(self._model.name)} fit"), path
        )


class Fit(Inference):
    """The valid inferential model, from `imdac.fit`, `imdac.combine` or `imdac.load`.

    Attributes
    ----------
    estimate
        Each parameter's estimate, by name.
    model, n, blocks
        The model's name, the number of observations, and the block sizes.
    large_n
        The chi-square IM of the weighted mean, with the same methods. It is valid only in large samples.
    warnings
        Reasons for care, in plain words; each was also issued as an `imdac.FitWarning`.
    checks
        Each fit check by name, with its `pvalue` and its `warning` if it failed.
    """

    def __init__(
        self,
        model: Model,
        evidence: Evidence,
        options: Options,
        pooled: Pooled,
        law: Law,
        large_sample: Pooled,
        summarizer: Callable[[], Summarizer],
    ) -> None:
        super().__init__(model, pooled, law, evidence.time)
        self._evidence, self._options, self._summarizer = evidence, options, summarizer
        self.model, self.n = model.name, sum(site.n for site in evidence.sites)
        self.blocks: list[int] = evidence.layout.sizes.tolist()
        self.large_n = LargeSample(model, large_sample, LargeSampleLaw(), evidence.time)
        self.checks: dict[str, Check] = {}
        self.warnings = self._said
        self._general: list[str] = []

    def _conclude(self, checks: list[Check], general: list[str] | None = None) -> None:
        """Record the checks, and gather the warnings."""
        sites = self._evidence.sites
        if general is None:
            general = [f"{site.name}: {text}" if len(sites) > 1 else text for site in sites for text in site.warnings]
            general += [check.warning for check in checks if check.warning]
            general += self._model.notes(np.clip(self._pooled.estimate[0], *self._model.bounds))
        self.checks, self._general = {check.name: check for check in checks}, general
        resolved = self._law.cheap and self._law.resolution <= 1 - DEFAULT_LEVEL
        self.warnings[:] = self._intervals(DEFAULT_LEVEL)[1] if resolved else general

    def _intervals(self, level: float) -> tuple[dict[str, tuple[float, float]], list[str]]:
        """Return every interval at a level, and the warnings that go with them."""
        results = {name: self._marginal(name)._interval(level) for name in self._model.features}
        notes = [note for _, notes in results.values() for note in notes]
        return {name: interval for name, (interval, _) in results.items()}, self._general + notes

    def summary(self, level: float = DEFAULT_LEVEL) -> tables.Table:
        """Return the table of estimates, intervals and warnings: text in a terminal, HTML in a notebook."""
        return tables.fit_table(self, level)

    def _shown(self) -> tables.Table:
        return self.summary(min(DEFAULT_LEVEL, 1 - self._law.resolution))

    def __repr__(self) -> str:
        return str(self._shown())

    def _repr_html_(self) -> str:
        return self._shown()._repr_html_()

    def exact_contour(self, values: Any, *, block: int | None = None) -> Array:
        """Return a closed-form model's exact likelihood-ratio contour: of all the data, or of one block (from 0)."""
        model, (estimate, information), sizes = self._model, self._evidence.stacked(), self._evidence.layout.sizes
        if (
            not isinstance(model, ClosedForm)
            or model.combiner is None
            or self._evidence.sites[0]._reference["summaries"] != "moments"
        ):
            raise InputError("Exact contours exist only for the gaussian and exponential models' own summaries.")
        rows = slice(None) if block is None else [require_count("block", block, 0, len(sizes) - 1)]
        pooled = model.combiner(sizes[rows], estimate[:, rows], information[:, rows])[0]
        return model.exact_contour(numbers(values), sizes[rows].sum(), pooled[0, 0])

    def plot(self, path: PathLike | None = None, *, kind: str = "contours", level: float = DEFAULT_LEVEL) -> Any:
        """Draw a Matplotlib figure, save it if a path is given, and return it.

        `kind` is "contours", "data" or "quantiles" (observed against fitted); "forest" for combined sites; or, for
        the spline model, "scale", "basis" or "months" (each day's contour).
        """
        from imdac import plots

        require_choice("kind of plot for this fit", kind, plots.kinds(self))
        return plots.figures.finish(plots.KINDS[kind](self, self._law.require_level(level)), path)

    def report(self, path: PathLike, *, level: float = DEFAULT_LEVEL) -> None:
        """Write one self-contained HTML page: data, intervals, contours, checks, and how to reproduce them."""
        from imdac.report import write_report

        write_report(self, path, level)

    def save(self, path: PathLike) -> None:
        """Write the fit to one file, for `imdac.load`. It includes the data; summaries are the format that does not."""
        from imdac.storage import save_fit

        save_fit(self, path)
