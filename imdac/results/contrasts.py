"""The difference, or the ratio, of the mean or a quantile between two values of the covariates."""

from functools import partial

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.likelihood.model import RegressionModel
from emulators.models.design import Design
from emulators.models.feature import Feature
from emulators.models.quantity import Quantity
from emulators.models.scales import LINEAR, LOG
from imdac.formulas.variables import At, Columns
from imdac.results.inference import Inference, is_smooth
from imdac.results.marginal import Marginal
from imdac.results.quantities import described, key_of
from imdac.results.rows import design_for, variables_of
from imdac.results.tails import HeavyMean, NoMean


def _compared(first: Feature, second: Feature, ratio: bool, in_logs: bool, theta: Array) -> Array:
    with np.errstate(all="ignore"):
        if in_logs:
            return first.scale.log_reported(first.working(theta)) - second.scale.log_reported(second.working(theta))
        a, b = (each.report(each.working(theta)) for each in (first, second))
        return a / b if ratio else a - b


def _described(
    inference: Inference, quantity: Quantity, rows: list[Design], ratio: bool
) -> tuple[Feature, str | None, NoMean | None]:
    """Return the contrast as a feature, the name of its null, and any doubt that it exists."""
    first, second = (described(inference, quantity, row) for row in rows)
    if first.kind is not Marginal:
        raise InputError(
            "These quantiles move in whole steps, or stay at zero, so they have no contrast. Compare the means."
        )
    assert isinstance(inference.model, RegressionModel)
    in_logs = ratio and bool(inference.model.family.impossible(np.array([-1.0]))[0])
    function = partial(_compared, first.feature, second.feature, ratio, in_logs)
    name = f"the {'ratio' if ratio else 'difference'} of {quantity}"
    key = f"{name}: {' and '.join(key_of(quantity, row) for row in rows)}"
    doubts = [each.no_mean for each in (first, second) if each.no_mean]
    doubt = max(doubts, key=lambda each: each.possibility, default=None)
    no_mean = doubt and NoMean(doubt.possibility, doubt.at_estimate, 0, doubt.reason)
    return (
        Feature(name, function, scale=LOG if in_logs else LINEAR, follows_units=False),
        None if first.simulated else key,
        no_mean,
    )


def contrast(
    inference: Inference, quantity: Quantity, first: At, second: At, ratio: bool
) -> tuple[Marginal, list[str]]:
    """Return the contour, and any notes. A covariate that neither place names is held at its typical value."""
    if not isinstance(ratio, bool | np.bool_):
        raise InputError(f"ratio must be True or False; got {ratio!r}.")
    variables = variables_of(inference)
    given = [variables.given(each) for each in (first, second)]
    if not given[0] or given[0].keys() != given[1].keys():
        raise InputError(
            "The two places of a contrast must name the same covariates, such as {'arm': 'new'} and {'arm': 'old'}."
        )

    def rows_at(held: Columns) -> list[Design]:
        return [design_for(inference, variables.ahead(held | each, np.ones(1))) for each in given]

    held = {name: value for name, value in variables.typical().items() if name not in given[0]}
    feature, key, no_mean = _described(inference, quantity, rows_at(held), ratio)
    ranked = inference.ranked(feature, key)
    if not is_smooth(*ranked[:2]):
        raise InputError(f"Under these formulas, {quantity} is the same at both places, whatever the parameters are.")
    marginal = Marginal(*ranked) if no_mean is None else HeavyMean(*ranked, no_mean, lambda: marginal)
    notes = [note for each in given for note in variables.notes(each)]
    for name in held:
        own = variables.columns[name]
        other = rows_at(held | {name: np.array([own.low if own.typical > own.low else own.high])})
        elsewhere = _described(inference, quantity, other, ratio)[0].working(inference.theta)
        if not np.isclose(elsewhere, feature.working(inference.theta), rtol=1e-6, atol=0):
            notes.append(
                f"This contrast depends on {name}, which was held at {own.in_words(own.typical)}. To choose a value, "
                "name it in both places."
            )
    return marginal, notes
