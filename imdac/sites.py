"""The two ways to a site's summaries: from its data, and from its published estimate."""

import warnings
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from emulators.errors import FitWarning, InputError
from emulators.models.protocols import VaryingScale
from emulators.summarizers.formulas import Formulas
from emulators.summarizers.own_summaries import SummaryFunction
from emulators.summarizers.posterior import Posterior
from emulators.summarizers.reference import reference_to
from imdac import catalog, diagnostics
from imdac.catalog import ModelArgument, ModelOption
from imdac.engine.options import checked_seed
from imdac.engine.validification import rough_ranking
from imdac.facade import Summaries
from imdac.observations.blocks import BlockSizes, split
from imdac.observations.checked import Data, Times, prepare
from imdac.observations.site import stacked, summarize_site
from imdac.runtime import parallel


def summarize(
    data: Data,
    model: ModelArgument = "g-and-k",
    *,
    name: str = "",
    blocks: BlockSizes = None,
    time: Times | None = None,
    shuffle: bool | None = None,
    summaries: str | SummaryFunction | Posterior | None = None,
    seed: int | None = None,
    client: parallel.Client | None = None,
    **model_options: ModelOption,
) -> Summaries:
    """Reduce one site's data to block summaries, which hold no observation.

    The fit checks run here, where the data are, and their warnings travel with the summaries. So do the places of a
    series' gaps.

    Parameters
    ----------
    data, model
        As for `imdac.fit`, as are the keywords.
    name
        A label for the site.

    Returns
    -------
    Summaries
        For `imdac.combine`, directly or through their `save`.

    Examples
    --------
    >>> north = imdac.summarize([1.2, 0.4, 2.9, 0.8], model="exponential")
    >>> north.estimates.round(2)
    array([[0.75]])
    """
    if model_options.pop("formula", None) is not None:
        raise InputError("A formula is calibrated on each row's covariates, which are raw data. Use fit.")
    ar = model_options.pop("ar", None)
    seed, summarizer = checked_seed(seed), catalog.resolve(model, summaries, model_options, ar=ar)
    if isinstance(summarizer.model, VaryingScale) or summarizer.model.covariates is not None:
        raise InputError(
            f"The {summarizer.model.name} model is calibrated on each row's covariates, which are raw data. Use fit."
        )
    with parallel.using(client):
        observed = prepare(data, summarizer.model, time, None)
        parts = split(observed, summarizer, blocks, seed, shuffle)
        site = summarize_site(str(name), observed, summarizer, parts)
        if site.sizes.min() < 2:
            raise InputError("The summary of a block of one point is that point. Use fewer blocks.")
        ranking = rough_ranking(summarizer, parts.layout, *stacked([site], summarizer.model))
        checks = diagnostics.check_data(summarizer, observed, parts.sample, ranking, seed)
    site.warnings.extend(check.warning for check in checks if check.warning)
    site.failed.extend(check.name for check in checks if check.warning)
    for message in site.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return Summaries(**vars(site))


def published(
    estimates: ArrayLike,
    standard_errors: ArrayLike,
    *,
    model: str = "gaussian",
    names: Iterable[str] | None = None,
    **options: ModelOption,
) -> list[Summaries]:
    """Turn studies' published estimates into summaries for `imdac.combine`, one site each.

    Parameters
    ----------
    estimates, standard_errors
        One number for each study.
    model
        "gaussian": the estimates are normal, with these standard errors. "exponential": they are maximum
        likelihood rates, each from (estimate / standard error)^2 observations.
    names
        The studies' names.
    **options
        The model's options, if these will be combined with summaries of data.

    Returns
    -------
    list of Summaries
        One for each study.

    Examples
    --------
    >>> import imdac
    >>> studies = imdac.published([0.3, 0.5], [0.1, 0.2])
    >>> round(imdac.combine(studies).estimate["mu"], 2)
    0.34
    """
    summarizer = catalog.resolve(model, None, {"sd": 1.0} | options if model == "gaussian" else options)
    if not isinstance(summarizer, Formulas):
        raise InputError("Published estimates combine under a closed-form model: gaussian or exponential.")
    try:
        values, errors = np.array([estimates, standard_errors], dtype=float).reshape(2, -1)
    except (TypeError, ValueError) as error:
        raise InputError("Give one numeric estimate and one standard error for each study.") from error
    if not len(values) or not (np.isfinite(values) & (values > summarizer.model.space.bounds[0])).all():
        raise InputError("Each study needs a finite estimate in the parameter's range, and a positive standard error.")
    if len(bad := np.flatnonzero(~((errors > 1e-100) & (errors < 1e100)))):
        raise InputError(
            f"Each study needs a positive standard error, and that of study {bad[0] + 1} is {errors[bad[0]]:g}."
        )
    names = [f"study {i + 1}" for i in range(len(values))] if names is None else [str(name) for name in names]
    if len(names) != len(values):
        raise InputError(f"There are {len(names)} names for {len(values)} studies.")
    rows = zip(names, summarizer.model.equivalent_size(values, errors), values, errors**-2)
    stored = reference_to(summarizer)
    return [
        Summaries(name, 0, np.array([size]), np.array([[value]]), np.array([[[precision]]]), [], stored, summarizer)
        for name, size, value, precision in rows
    ]
