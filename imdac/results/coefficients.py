"""A regression's coefficients, as a table shows them: their links, their tests of zero, and their ratios."""

from emulators.errors import InputError
from emulators.likelihood.model import RegressionModel
from emulators.models.model import Model
from emulators.models.scales import LINEAR
from imdac.engine.ranking.targets import named
from imdac.results.inference import Inference

LEAST_PVALUE = 0.001
"""A table shows a smaller p-value as below this, which saves the simulations that would tell how far."""


def coefficients_of(model: Model) -> dict[str, str]:
    """Return the parameter that each coefficient of a formula belongs to."""
    terms = model.terms if isinstance(model, RegressionModel) else {}
    return {f"{parameter}_{column}": parameter for parameter, own in terms.items() for column in own.columns}


def links_of(model: Model) -> dict[str, str]:
    """Name the link of each parameter that has a formula."""
    if not isinstance(model, RegressionModel):
        return {}
    return {name: model.family.link(name).kind.replace("linear", "identity") for name in model.terms}


def least_pvalue(inference: Inference) -> float:
    """Return the smallest p-value that a table shows."""
    return max(LEAST_PVALUE, inference.calibration.resolution)


def pvalues_for_zero(inference: Inference) -> dict[str, float]:
    """Return the p-value of each coefficient and each spread that is estimated, down to `least_pvalue`."""
    space, effects = inference.model.space, inference.model.effects
    names = list(coefficients_of(inference.model))
    if effects is not None:
        means = [name for name in effects.names if name in space.features and space.features[name].scale == LINEAR]
        names = list(dict.fromkeys([*names, *means, *effects.sd_names]))
    names = [name for name in names if space.features[name].identified]
    profiles = [named(space, [name]) for name in names]
    return dict(
        zip(names, inference.calibration.pvalues_for_zero(profiles, inference.ranking, least_pvalue(inference)))
    )


def log_ratios(model: Model) -> list[str]:
    """Return the coefficients whose exponentials are ratios: of odds, rates, means or times. There must be some."""
    names = []
    if isinstance(model, RegressionModel):
        family = model.family
        in_logs = [name for name in family.parameters if family.link(name).is_a_logarithm or name == family.scale]
        names = [name for name, parameter in coefficients_of(model).items() if parameter in in_logs]
    if not names:
        raise InputError(
            "exponentiate turns the coefficients of a log or logit link into ratios, and this fit has none. For a "
            'response such as np.log(y), fit y itself with the "lognormal" model.'
        )
    return names
