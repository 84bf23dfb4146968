"""`imdac.difference`: one number, compared between two fits."""

import warnings
from typing import Any

import numpy as np

from emulators.errors import FitWarning, InputError
from emulators.models.quantity import Quantity
from imdac.facade import Fit, result_of
from imdac.results.difference import Difference
from imdac.results.quantities import contour_of
from imdac.results.rows import place_of


def difference(
    first: Fit, second: Fit, name: str | float | None = None, *, quantile: float | None = None
) -> Difference:
    """Return the contour of a number in one fit, less the same number in another. Their samples must be independent.

    Parameters
    ----------
    first, second
        The fits. For a quantile, their models may differ.
    name
        A parameter of both; or a probability, for that quantile.
    quantile
        That probability, by keyword.

    Returns
    -------
    Difference
        It has an `estimate`, and methods such as `interval`.

    Examples
    --------
    >>> import imdac
    >>> rng = np.random.default_rng(0)
    >>> fits = [imdac.fit(rng.normal(mean, 1, 50), model="gaussian", sd=1) for mean in (3, 1)]
    >>> low, high = difference(*fits, "mu").interval(0.95)
    >>> round(high - low, 2)  # 2 x 1.96 x sqrt(2 / 50)
    0.78
    """
    if not isinstance(first, Fit) or not isinstance(second, Fit) or (name is None) == (quantile is None):
        raise InputError('Give two fits, and then a parameter or a quantile: difference(a, b, "mu"), or quantile=0.99.')
    results = result_of(first), result_of(second)
    values: list[Any] = [result.evidence.values for result in results]
    if first is second or (values[0] is not None and np.array_equal(*values)):
        raise InputError("The two fits are of the same data, and a difference needs independent samples.")
    if not all(result.valid.calibration.tabulated for result in results):
        raise InputError('A difference needs calibration="supremum" or "anchor".')
    if any(result.failed for result in results):
        warnings.warn(
            "A fit failed its checks, so the difference's interval is not guaranteed.", FitWarning, stacklevel=2
        )
    asked: Any = quantile if name is None else name
    one, other = (
        each.valid.marginal(asked)
        if isinstance(asked, str) and quantile is None
        else contour_of(each.valid, Quantity.checked("quantile", asked), place_of(each.valid, None).design)
        for each in results
    )
    return Difference(one, other, [result.valid.calibration for result in results])
