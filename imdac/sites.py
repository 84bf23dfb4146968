"""The two ways to a site's summaries: from its data, and from its published estimate."""

import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emulators.atomic import PathLike
from emulators.errors import FitWarning, InputError, require_count
from emulators.models.protocols import VaryingScale
from emulators.summarizers.formulas import Formulas
from emulators.summarizers.own_summaries import SummaryFunction
from emulators.summarizers.posterior import Posterior
from emulators.summarizers.reference import reference_to
from imdac import catalog, diagnostics, fitting
from imdac.catalog import ModelArgument, ModelOption
from imdac.engine.options import checked_seed
from imdac.engine.validification import rough_ranking
from imdac.facade import Fit, Summaries, result_of
from imdac.formulas import parsing
from imdac.formulas.at_sites import Levels
from imdac.observations import disclosure
from imdac.observations.blocks import BlockSizes, split
from imdac.observations.checked import Data, Times, prepare
from imdac.observations.recording import Column
from imdac.observations.regression import Frame, prepare_regression
from imdac.observations.site import stacked, summarize_site
from imdac.results import at_a_site
from imdac.results.at_a_site import Start
from imdac.runtime import parallel


def summarize(
    data: Data | Frame,
    model: ModelArgument = "g-and-k",
    *,
    name: str = "",
    formula: parsing.Formulas | None = None,
    trials: Column = None,
    zeros: bool = False,
    levels: Levels | None = None,
    start: Fit | PathLike | None = None,
    smallest_cell: int = 3,
    blocks: BlockSizes = None,
    time: Times | None = None,
    shuffle: bool | None = None,
    summaries: str | SummaryFunction | Posterior | None = None,
    seed: int | None = None,
    client: parallel.Client | None = None,
    **model_options: ModelOption,
) -> Summaries:
    """Reduce one site's sample or regression to summaries, which hold no row. That is no formal guarantee of privacy.

    The fit checks run here, where the data are, and their warnings travel with the summaries. So do the places of a
    series' gaps. Of a regression's checks, only the names of those that failed do.

    Parameters
    ----------
    data, model
        As for `imdac.fit`, as are the keywords.
    name
        A label for the site.
    levels
        Each factor's levels, with its baseline first, such as `{"ward": ["a", "b"]}`. A site that lacks one needs this.
    start
        For a further round of a regression: the fit of the last one, or the path that it was saved to.
    smallest_cell
        A regression is refused if a level, an outcome or a pair of them has fewer rows than this, and yet has some; or
        if it has under three rows for each coefficient. Zero turns both rules off.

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
    if formula is not None:
        given = {"formula": formula, "trials": trials, "zeros": zeros, "seed": checked_seed(seed), "blocks": blocks}
        method = fitting.method_for(model, given | {"summaries": summaries} | model_options)
        return _of_a_regression(str(name), data, method, time, levels or {}, start, smallest_cell)
    if zeros or any(each is not None for each in (trials, levels, start)):
        raise InputError('trials, zeros, levels and start are for a frame with a formula, if only "y ~ 1".')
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


def _of_a_regression(
    name: str, data: Frame, method: fitting.Method, time: Any, levels: Levels, start: Any, smallest_cell: int
) -> Summaries:
    """What the checks and the reader say may name rows, so it is said here, and does not leave the site."""
    assert method.formula is not None
    family, smallest = method.family_at_sites(), require_count("smallest_cell", smallest_cell, 0)
    start = fitting.load(start, model=method.model) if isinstance(start, str | os.PathLike) else start
    if not isinstance(start, Fit | None):
        raise InputError(f"start= takes the last round's fit from imdac.combine, and not {type(start).__name__}.")
    with parallel.using(None):
        model, observed = prepare_regression(data, family, method.formula, 0, time, method.recording, levels)
        said = [*observed.warnings, *disclosure.require_no_small_cell(observed, model, smallest)]
        site = at_a_site.summarized(name, observed, model, None if start is None else Start.of(result_of(start)))
        failed = at_a_site.checked(observed, model, method.options.seed)
    for message in [*said, *(str(each.warning) for each in failed)]:
        warnings.warn(message, FitWarning, stacklevel=3)
    return Summaries(**vars(at_a_site.with_failures(site, failed)))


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
