"""The result of an audit."""

from typing import TYPE_CHECKING

import numpy as np

from emulators.arrays import Array
from emulators.atomic import PathLike
from emulators.likelihood.model import RegressionModel
from emulators.models.model import Model
from emulators.summarizers.likelihood import WholeLikelihood
from imdac.engine.choice import FEW_BLOCKS
from imdac.output.tables import Table, describe_blocks
from imdac.studies import search
from imdac.studies.search import Auditor, Search

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TOLERANCE = 0.2
"""An audit falls short if it finds this share more misses than the level allows: under 88%, at 90%."""


def falls_short(coverage: float, level: float, replicates: int) -> bool:
    """Whether a coverage is short by the tolerance, and by more than two standard errors."""
    return level - coverage > max(TOLERANCE * (1 - level), 2 * np.sqrt(level * (1 - level) / replicates))


class Audit:
    """The result of `imdac.audit`.

    Attributes
    ----------
    lowest
        The lowest coverage found.
    at, target
        The true values where it was found, and what was covered so seldom: a parameter, or "joint" for them all.
    level
        The level audited.
    table
        The finalists, worst first: the true values, the target, its coverage with the Monte Carlo error, and the
        number of data sets. Those had no part in the search.
    """

    def __init__(self, model: Model, sizes: list[int], level: float, found: Search) -> None:
        import pandas

        self._model, self._sizes, self._found, self.level = model, sizes, found, level
        last, order = found.trials[-1], np.argsort(found.coverage, kind="stable")
        self._values = values = pandas.DataFrame(model.space.to_parameters(last.thetas[order]))
        self._targets, self._coverage = [found.names[index] for index in found.chosen[order]], found.coverage[order]
        error = np.sqrt(self._coverage * (1 - self._coverage) / last.replicates)
        figures = {"target": self._targets, "coverage": self._coverage, "error": error, "replicates": last.replicates}
        self.table = pandas.concat([values, pandas.DataFrame(figures)], axis=1)
        self.lowest, self.target = float(self._coverage[0]), self._targets[0]
        self.at = {name: float(values[name][0]) for name in model.space.features}

    def summary(self) -> Table:
        """Return the verdict, and the finalists.

        Returns
        -------
        str
            A table, which a notebook shows as HTML.

        Examples
        --------
        >>> audit = imdac.audit("exponential", n=10)
        >>> "coverage" in audit.summary()
        True
        """
        model, replicates = self._model, self._found.trials[-1].replicates
        shown = [
            name
            for name in self.at
            if name in model.space.ranges
            or (name not in model.space.equivariant and not isinstance(model, RegressionModel))
        ] or list(self.at)
        rows = [["target", "coverage", *shown]]
        for target, coverage, values in zip(self._targets, self._coverage, self._values[shown].to_numpy()):
            rows.append([target, f"{coverage:.1%}", *(f"{value:.3g}" for value in values)])
        heading = [
            f"Audit of {model.name}, {describe_blocks(self._sizes)}: {100 * self.level:g}% intervals cover "
            f"{self.lowest:.1%} at the worst place found",
            f"{len(self._found.trials[0].thetas)} values searched; the worst measured on {replicates:,} new data sets",
        ]
        short = falls_short(self.lowest, self.level, replicates)
        return Table(heading, rows, ["The intervals are too short near the first of these values."] * short)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html()

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the coverage that was found, against each shape parameter.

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
        >>> audit = imdac.audit("exponential", n=10)
        >>> figure = audit.plot("audit.png")
        """
        from imdac.output.plots import figures
        from imdac.studies import plots

        return figures.finish(plots.audit(self._model, self._found, self.level), path)


def run_audit(auditor: Auditor, box: Array | None = None) -> Audit:
    """Search a box of shapes (2, d), by default the whole range, as thoroughly as its cost allows."""
    sizes = auditor.layout.sizes
    rounds = search.FEW_VALUES if len(sizes) > FEW_BLOCKS else search.FULL
    rounds = search.BY_LIKELIHOOD if isinstance(auditor.summarizer, WholeLikelihood) else rounds
    return Audit(auditor.summarizer.model, sizes.tolist(), auditor.level, auditor.search(rounds, box))
