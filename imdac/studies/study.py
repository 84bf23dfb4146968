"""The result of a coverage study, and its test."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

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
        and the mean length of the intervals. A target is a parameter or "joint". With `against`, it has `power` too.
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
        sizes, has_power = ["n"] * ("n" in self.table), "power" in self.table
        rows = [
            ["target", *sizes, "level", "coverage", "lowest", "error", "length", "large-n coverage", "large-n length"]
        ]
        rows[0] += ["power"] * has_power
        for (*labels, level), both in self.table.groupby(["target", *sizes, "level"], sort=False):
            valid, large = (both[both.method == method] for method in METHODS)
            error = np.sqrt((valid.error**2).sum()) / len(valid)
            shares = [
                f"{share:.1%}" for share in (valid.coverage.mean(), valid.coverage.min(), error, large.coverage.mean())
            ]
            lengths = [f"{part.length.mean():.4g}".replace("nan", "") for part in (valid, large)]
            rows.append([*map(str, labels), f"{level:g}", *shares[:3], lengths[0], shares[3], lengths[1]])
            rows[-1] += [f"{valid.power.mean():.1%}".replace("nan%", "")] if has_power else []
        counts = [len(self.undercovered(method)) for method in METHODS]
        verdict = f"Coverages significantly below their level (Holm, 1%): {counts[0]} valid, {counts[1]} large-n"
        return Table([self._title, verdict], rows, [])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html()

    def plot(self, path: PathLike | None = None, *, kind: str | None = None, level: float = 0.9) -> "Figure":
        """Draw the study.

        Parameters
        ----------
        path
            A file to save the figure in: png, svg, pdf or jpg.
        kind
            "validity", for the contour's distribution function at the truth; "map", for coverage by point; or "power",
            against n. By default "power" if the study has any, and otherwise "validity".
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

        kinds = [*["power"] * ("power" in self.table), "validity", "map"]
        require_choice("kind of plot", kind := kind or kinds[0], kinds)
        level = checked_level(level)
        if kind == "power":
            return figures.finish(plots.power(self.table, self.points), path)
        if kind == "validity":
            return figures.finish(plots.validity(self.contours), path)
        return figures.finish(plots.coverage_map(self.contours, self.points, self._shape_names, level), path)


def at_several_sizes(studies: list[Study], sizes: list[Any]) -> Study:
    """Join studies of the same true values at several sizes. Each pair of a value and a size is a point."""
    import pandas

    first, count = studies[0], len(studies[0].points)
    tables = [
        each.table.assign(point=each.table.point + place * count, n=n)
        for place, (each, n) in enumerate(zip(studies, sizes))
    ]
    contours = {key: np.vstack([each.contours[key] for each in studies]) for key in first.contours}
    points, table = (pandas.concat(own, ignore_index=True) for own in ([each.points for each in studies], tables))
    title = f"n = {', '.join(map(str, sizes))}: {count} x {first.table.replicates[0]:,} replicates at each"
    return replace(first, points=points, table=table, contours=contours, _title=title)


def holm(rows: "pandas.DataFrame", significance: float = 0.01) -> "pandas.DataFrame":
    """Return those of a study's rows that one-sided binomial tests reject, with Holm's correction."""
    pvalues = bdtr(
        np.rint(rows.coverage * rows.replicates).to_numpy(), rows.replicates.to_numpy(), rows.level.to_numpy()
    )
    order = np.argsort(pvalues)
    rejected = np.logical_and.accumulate(pvalues[order] <= significance / np.arange(len(rows), 0, -1))
    return rows.assign(pvalue=pvalues).iloc[order[rejected]]
