"""A null distribution as named arrays, which is how every format stores one. docs/formats.md lists the names."""

from dataclasses import replace

import numpy as np

from emulators.arrays import Weights
from emulators.networks.learned_null import FormerMargin, LearnedNull, Margin, MonteCarloNull, Null, Regression, axes_of
from emulators.networks.network import group
from emulators.networks.polynomial import Polynomial


def prefixed(prefix: str, arrays: Weights) -> Weights:
    """Undo `group`."""
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def to_arrays(null: Null) -> Weights:
    """Return a null's arrays."""
    if isinstance(null, MonteCarloNull):
        return null._asdict()
    margin, arrays = null.margin, {"box": null.box, "units": null.units}
    if isinstance(margin, FormerMargin):
        numbers = {"margin": margin.plain, "least_margin": margin.least}
    else:
        numbers = {"axes": margin.axes, "simulations": margin.simulations}
    for name, part in (("first", null.centring), ("second", null.quantiles), ("error", margin.error)):
        if isinstance(part, Regression):
            arrays |= prefixed(name, part.weights | {"octaves": np.array([part.octaves])})
        elif isinstance(part, Polynomial):
            arrays |= prefixed(name, {"degrees": part.degrees, "coefficients": part.coefficients, "least": part.least})
            numbers["penalty"] = null.penalty
        else:
            numbers[name] = part
    return arrays | {name: np.array([number], dtype=float) for name, number in numbers.items()}


def from_arrays(arrays: Weights) -> Null:
    """Undo `to_arrays`, for every version."""
    if "quantiles" in arrays:
        return MonteCarloNull(arrays["tails"], arrays["quantiles"])

    def regression(name: str) -> Regression:
        weights = group(arrays, name)
        return Regression(arrays["box"], int(weights.pop("octaves").item()), weights)

    def number(name: str) -> float:
        return float(arrays[name].item()) if name in arrays else 0.0

    error = regression("error") if "error/octaves" in arrays else number("error")
    margin: Margin | FormerMargin
    if "margin" in arrays:
        margin = FormerMargin(len(axes_of(arrays["box"])), number("margin"), number("least_margin"), error)
    else:
        margin = Margin(int(arrays["axes"].item()), arrays["simulations"].item(), error)
    if isinstance(margin, Margin) and "penalty" in arrays:
        first, second, local = (
            Polynomial(arrays["box"], **group(arrays, name)) for name in ("first", "second", "error")
        )
        return LearnedNull(arrays["units"], first, second, replace(margin, error=local), number("penalty"))
    return LearnedNull(arrays["units"], regression("first"), regression("second"), margin)
