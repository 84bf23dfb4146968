"""The result of a coverage study, and its test."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import bdtr

from emulators.arrays import Array
from emulators.atomic import PathLike
from emulators.errors import require_choice
from imdac.engine.calibration import checked_level
from imdac.output.tables import Table

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

METHODS = ("valid", "large-n")


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The result of `imdac.coverage`.

    Attributes
    ----------
    points
        The parameter values studied, a row each.
    table
        A row for each point, method ("valid" or "large-n"), target and level: the coverage, its Monte Carlo error,
        and the mean length of the intervals. A target is a parameter or "joint".
    contours
        For each (method, target), the contour at the truth (points, replicates).
    """

    points: "pandas.DataFrame"
    table: "pandas.DataFrame"
    contours: dict[tuple[str, str], Array]
    _title: str
    _shape_names: list[str] = field(default_factory=list)

    def undercovered(self, method: str = "valid", significance: float = 0.01) -> "pandas.DataFrame":
        """Return the rows whose coverage is significantly below their level: binomial tests, Holm's correction.

        Parameters
        ----------
        method
            "valid" or "large-n".
        significance
            The level of all the tests together.

        Returns
        -------
        pandas.DataFrame
            Those rows of `table`, each with its `pvalue`.

        Examples
        --------
        >>> study = imdac.coverage("exponential", {"rate": 2}, n=10, levels=[0.9])
        >>> study.undercovered().empty
        True
        """
        require_choice("method", method, METHODS)
        return holm(self.table[self.table.method == method], significance)

    def summary(self) -> Table:
        """Return coverage and length by target and level, over all the points.

        Returns
        -------
        str
            A table, which a notebook shows as HTML.

        Examples
        --------
        >>> study = imdac.coverage("exponential", {"rate": 2}, n=10, levels=[0.9])
        >>> "0 valid" in study.summary()
        True
        """
        rows = [["target", "level", "coverage", "lowest", "error", "length", "large-n coverage", "large-n length"]]
        for (target, level), both in self.table.groupby(["target", "level"], sort=False):
            valid, large = (both[both.method == method] for method in METHODS)
            error = np.sqrt((valid.error**2).sum()) / len(valid)
            shares = [
                f"{share:.1%}" for share in (valid.coverage.mean(), valid.coverage.min(), error, large.coverage.mean())
            ]
            lengths = [f"{part.length.mean():.4g}".replace("nan", "") for part in (valid, large)]
            rows.append([str(target), f"{level:g}", *shares[:3], lengths[0], shares[3], lengths[1]])
        counts = [len(self.undercovered(method)) for method in METHODS]
        verdict = f"Coverages significantly below their level (Holm, 1%): {counts[0]} valid, {counts[1]} large-n"
        return Table([self._title, verdict], rows, [])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html()

    def plot(self, path: PathLike | None = None, *, kind: str = "validity", level: float = 0.9) -> "Figure":
        """Draw the study.

        Parameters
        ----------
        path
            A file to save the figure in: png, svg, pdf or jpg.
        kind
            "validity", for the contour's distribution function at the truth; or "map", for coverage by point.
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Examples
        --------
        >>> study = imdac.coverage("exponential", {"rate": 2}, n=10, levels=[0.9])
        >>> figure = study.plot("validity.png")
        """
        from imdac.output.plots import figures
        from imdac.studies import plots

        require_choice("kind of plot", kind, ("validity", "map"))
        level = checked_level(level)
        if kind == "validity":
            return figures.finish(plots.validity(self.contours), path)
        return figures.finish(plots.coverage_map(self.contours, self.points, self._shape_names, level), path)


def holm(rows: "pandas.DataFrame", significance: float = 0.01) -> "pandas.DataFrame":
    """Return those of a study's rows that one-sided binomial tests reject, with Holm's correction."""
    pvalues = bdtr(
        np.rint(rows.coverage * rows.replicates).to_numpy(), rows.replicates.to_numpy(), rows.level.to_numpy()
    )
    order = np.argsort(pvalues)
    rejected = np.logical_and.accumulate(pvalues[order] <= significance / np.arange(len(rows), 0, -1))
    return rows.assign(pvalue=pvalues).iloc[order[rejected]]
