"""The exceptions and the warning category that users see."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the remedy."""


class TrainingError(RuntimeError):
    """Training could not go on. The message names the cause and where the best weights are."""


class FitWarning(UserWarning):
    """A reason to read a result with care."""


@contextmanager
def refusing_singular(model: str) -> Iterator[None]:
    """Report a singular matrix as what it means for a fit."""
    from numpy.linalg import LinAlgError

    try:
        yield
    except LinAlgError as error:
        raise InputError(
            f"These data do not determine the {model} model: its information matrix is singular at the estimate. "
            "Try a simpler model, or fewer terms."
        ) from error


def require_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not among the choices, and list them."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {what} {value!r}.{nearest(value, choices)} Choose from: {', '.join(choices)}.")


def require_count(what: str, value: object, low: int, high: int | None = None) -> int:
    """Return the value as an int, if it is a whole number within the limits."""
    if (
        isinstance(value, Integral)
        and not isinstance(value, bool)
        and low <= int(value) <= (int(value) if high is None else high)
    ):
        return int(value)
    limits = f"from {low:,} to {high:,}" if high is not None else f"of at least {low:,}"
    raise InputError(f"{what} must be a whole number {limits}, not {value!r}.")


def nearest(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the known name which is most like an unknown one, if any is."""
    by_spelling = {str(each).casefold(): each for each in known}
    found = difflib.get_close_matches(str(name).casefold(), by_spelling, 1)
    return f" Did you mean {by_spelling[found[0]]!r}?" if found else ""
