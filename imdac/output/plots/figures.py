"""What all figures share: colours, panels, literal text, and saving."""

import io
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from emulators.atomic import PathLike, write_atomically
from emulators.errors import require_choice
from imdac.output.tables import printable

VALID, LARGE_N, ROBUST, GREY = "#0b62a4", "#d1495b", "#b07c00", "#8a8a8a"
FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")


class _ShownOnce(Figure):
    """A notebook shows a cell's value, and then every open figure. So a figure that has been shown closes itself."""

    def _repr_mimebundle_(self, **options: Any) -> None:
        plt.close(self)


def literal(text: str, length: int = 70) -> str:
    """Keep a user's text as text: no mathematics between dollar signs."""
    text = " ".join(printable(text).split())
    return (text if len(text) <= length else text[: length - 3] + "...").replace("$", r"\$")


def panels(
    count: int, columns: int = 4, size: tuple[float, float] = (3.0, 2.7), **options: Any
) -> tuple[Figure, list[Any]]:
    """Return a figure and its axes, in rows."""
    columns = min(count, columns)
    rows = -(-count // columns)
    extent = (max(5.5, size[0] * columns), size[1] * rows + 0.5)
    figure, grid = plt.subplots(
        rows, columns, figsize=extent, squeeze=False, layout="constrained", FigureClass=_ShownOnce, **options
    )
    for spare in grid.flat[count:]:
        spare.remove()
    for axes in grid.flat[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def legend(figure: Figure, axes: Any) -> None:
    """Put one panel's legend under the whole figure."""
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)


def render(figure: Figure, format_: str) -> bytes:
    """Return a figure as an image file's bytes, and release it."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=format_, dpi=110)
    plt.close(figure)
    return buffer.getvalue()


def image_format(path: PathLike) -> str:
    """Return the format that a path's ending asks for."""
    ending = Path(path).suffix.lower().lstrip(".") or "png"
    require_choice("plot format", ending, FORMATS)
    return ending


def finish(figure: Figure, path: PathLike | None) -> Figure:
    """Save the figure if there is a path, and return it."""
    if path is not None:
        write_atomically(path, render(figure, image_format(path)))
    return figure
