"""Block summaries: all that leaves a site, and all that a combined fit needs."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array, digest
from emulators.errors import InputError
from emulators.models.dependence import steps_of
from emulators.models.model import Model
from emulators.networks.modes import Modes
from emulators.summarizers.layout import Layout
from emulators.summarizers.reference import Reference, in_words, reference_to
from emulators.summarizers.summarizer import Summarizer
from imdac.observations.blocks import Blocks, summarize_blocks
from imdac.observations.checked import Observations

SEVERAL_MODES = (
    "These data's likelihood has several modes or a curved ridge, but several blocks are combined as one Gaussian. The "
    "intervals still hold, and span all the modes. To follow them, fit one block of up to {largest:,} points, "
    "train with "
    "n= your size, or narrow the ranges to one mode."
)


class SiteRegression(NamedTuple):
    """What a site's regression adds to its point and its information, which are in the formulas' own coefficients.

    Attributes
    ----------
    score
        The log likelihood's gradient (p,) at the point.
    means, covariance
        Of the k columns of its design, other than the intercepts, and then of each parameter's offset.
    trials
        A binomial's total of trials, by which its rows are weighted in those; or None.
    levels, offsets, success
        Each factor's levels, each parameter's offsets by name, and what a binomial's success is.
    round, start
        The number of the round, and after the first a hash of the fit that it started from.
    """

    score: Array
    means: Array
    covariance: Array
    trials: float | None
    levels: dict[str, list[str]]
    offsets: dict[str, list[str]]
    success: str | None
    round: int
    start: str | None


@dataclass(frozen=True, eq=False)
class Site:
    """One site's block summaries. `summarizer` is None if they came from a file; `reference` names it either way.

    `failed` names the fit checks that the site's data failed, and `steps` (n,) are those of a series with gaps.
    If the summariser has `modes`, a site of one block keeps them. A site with a formula is one block, with a
    `regression`.
    """

    name: str
    n: int
    sizes: Array = field(repr=False)
    estimates: Array = field(repr=False)
    information: Array = field(repr=False)
    warnings: list[str]
    reference: Reference = field(repr=False)
    summarizer: Summarizer | None = field(default=None, repr=False)
    failed: list[str] = field(default_factory=list, repr=False)
    steps: Array | None = field(default=None, repr=False)
    modes: Modes | None = field(default=None, repr=False)
    regression: SiteRegression | None = field(default=None, repr=False)


def summarize_site(name: str, observed: Observations, summarizer: Summarizer, blocks: Blocks) -> Site:
    """Reduce each block to its summary."""
    estimates, information = summarizer.model.space.to_stored(*summarize_blocks(summarizer, blocks))
    sizes, reference = blocks.layout.sizes, reference_to(summarizer)
    steps = None
    if summarizer.model.series and observed.covariates is not None:
        steps = steps_of(observed.covariates, observed.n)
    modes, size = None, blocks.layout.sizes[0]
    if summarizer.has_modes:
        modes = summarizer.modes(blocks.sample.values[None, :size], blocks.sample.layout.block_covariates[0])
        if len(sizes) > 1 and modes.matter():
            observed.warnings.append(SEVERAL_MODES.format(largest=summarizer.block_sizes[1]))
    summaries = sizes, estimates, information
    return Site(
        name,
        observed.n,
        *summaries,
        observed.warnings,
        reference,
        summarizer,
        [],
        steps,
        modes if len(sizes) == 1 else None,
    )


def modes_of(sites: list[Site]) -> Modes | None:
    """Return the modes of data that are one block, if it has any."""
    return sites[0].modes if len(sites) == 1 else None


def layout_of(sites: list[Site], covariates: list[Array] | None = None) -> Layout:
    """Return the layout of all the sites' blocks. For a series model, each site has a series of its own."""
    sizes = np.concatenate([site.sizes for site in sites])
    if not sites[0].reference["model"].get("series"):
        return Layout(sizes, covariates)
    if covariates is None and any(site.steps is not None for site in sites):
        steps = np.concatenate([np.arange(site.n) if site.steps is None else site.steps for site in sites])
        covariates = np.split(steps[:, None].astype(float), np.cumsum(sizes)[:-1])
    return Layout(sizes, covariates, np.repeat(np.arange(len(sites)), [len(site.sizes) for site in sites]))


def stacked(sites: list[Site], model: Model) -> tuple[Array, Array]:
    """Return all the estimates (1, B, p) and information (1, B, p, p), as one data set for the engine."""
    estimates = np.concatenate([site.estimates for site in sites])
    information = np.concatenate([site.information for site in sites])
    return model.space.from_stored(estimates[None], information[None])


def require_combinable(sites: list[Site], labels: list[str]) -> None:
    """Refuse sites that were summarised in different ways, or that are given twice. `labels` name them to the user."""
    if not sites:
        raise InputError("There are no summaries to combine.")
    seen: dict[str, str] = {}
    for site, label in zip(sites, labels):
        if site.regression and sites[0].regression:
            require_the_same_regression(site, sites[0], label, labels[0])
        elif site.reference != sites[0].reference:
            raise InputError(
                f"{label} is from {in_words(site.reference)}, but {labels[0]} is from "
                f"{in_words(sites[0].reference)}. Summarise every site with the same model and checkpoint."
            )
        # Two published studies can agree to every printed digit; summaries of data cannot.
        content = digest(site.sizes, site.estimates, site.information) + ("" if site.n else site.name)
        if content in seen:
            raise InputError(f"{label} is given twice: it holds the same summaries as {seen[content]}. Remove one.")
        seen[content] = label


def _agreed(site: Site) -> dict[str, Any]:
    """Return all that sites with a formula must have in common, by what it is called in a message."""
    assert site.regression is not None
    own, model = site.regression, site.reference["model"]
    found = {"round": own.round, "model": model["name"], "success": own.success}
    found |= {f"levels of {name}": labels for name, labels in own.levels.items()}
    for name, terms in model["regression"]["terms"].items():
        found |= {f"columns for {name}": terms[1], f"offsets for {name}": own.offsets.get(name)}
    found["response"] = "".join(next(iter(model["regression"]["terms"].values()), [""])[0].partition("~")[0].split())
    found |= {"family": {key: value for key, value in model["regression"].items() if key != "terms"}}
    return found | {"checkpoint": site.reference["checkpoint"], "start": own.start}


def require_the_same_regression(site: Site, first: Site, label: str, first_label: str) -> None:
    """Refuse two sites with a formula that differ in anything but their data, and name the difference."""
    own, others = _agreed(site), _agreed(first)
    for what in others | own:
        if own.get(what) != others.get(what):
            remedy = "Summarise every site with the same model and formulas."
            remedy = "Give every site the same levels= (--levels)." if what.startswith("levels") else remedy
            remedy = "Start every site from the same fit." if what in ("round", "start") else remedy
            raise InputError(
                f"{label} and {first_label} differ in their {what}: {own.get(what)} against {others.get(what)}. "
                f"{remedy}"
            )


def require_served(sites: list[Site], summarizer: Summarizer) -> None:
    """Refuse block sizes that the summariser cannot have made."""
    least, largest = summarizer.block_sizes
    for site in sites:
        if (
            not (summarizer.sufficient or site.regression)
            and not np.isin(site.sizes, np.arange(least, largest + 1)).all()
        ):
            raise InputError(f"{site.name} is damaged: its block sizes are not from {least} to {largest}.")
