"""The contract of a one-parameter model whose summaries, null laws and exact contour are formulas."""

from abc import abstractmethod

from emulators.arrays import Array
from emulators.model import Model
from emulators.summarizer import Summarizer


class ClosedForm(Model, Summarizer):  # type: ignore[override]
    """A model that is its own summariser. Its summaries are sufficient, and every ranking of them is a pivot."""

    location_scale = False
    ranges = {}  # noqa: RUF012
    block_sizes = (1, 10**6)
    sufficient = True
    thread_safe = True

    @property
    def model(self) -> Model:  # type: ignore[override]
        """The model that the summaries are for."""
        return self

    @abstractmethod
    def exact_contour(self, values: Array, size: float, estimate: float) -> Array:
        """Return the contour of the relative likelihood of `size` observations with this estimate."""

    @abstractmethod
    def equivalent_size(self, estimate: Array, standard_error: Array) -> Array:
        """Return the number of observations that an estimate with this standard error is worth."""
