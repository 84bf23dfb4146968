"""The one place that decides how blocks are combined, and where the null distribution comes from."""

from typing import NamedTuple

from emulators.networks.combiner import most_blocks
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer
from imdac.engine.options import Options

FEW_BLOCKS, FEW_POINTS = 16, 4000
"""Past both of these, or past the blocks that a combiner serves, whole data sets are too dear to simulate on demand."""

STORED, LOCAL, MONTE_CARLO = "learned in training", "learned around the data", "Monte Carlo"
"""The three kinds of null that serve blocks by default."""
AT_HYPOTHESIS = "simulated at the hypothesis"
"""The null of a fit by the likelihood."""
WEIGHTED_MEAN, OWN, REGRESSION, MANY_BLOCKS = "weighted mean", "the summariser's own", "regression", "many blocks"
"""The combiners. A summariser's own is a checkpoint's network, or a closed-form model's formula."""
MODES = "one block's several Gaussians"
"""In place of a combiner, where they rank the data."""
LIKELIHOOD = "the likelihood of all the data"
SUMMARIES = "the likelihood of the sites' summaries"
"""In place of a combiner, where the data themselves are ranked."""


class Choice(NamedTuple):
    """A kind of null, and a combiner."""

    null: str
    combiner: str


def by_modes(summarizer: Summarizer, layout: Layout, options: Options) -> bool:
    """Whether data are ranked by several Gaussians: if they are one block, and the options are the default ones."""
    return (
        summarizer.has_modes and len(layout) == 1 and (options.ranking, options.calibration) == ("debiased", "supremum")
    )


def choose(summarizer: Summarizer, layout: Layout, options: Options, has_stored_null: bool) -> Choice:
    """Choose for data of one layout. `has_stored_null` says that a checkpoint's null serves them."""
    blocks, points = len(layout), layout.sizes.sum()
    many = blocks > most_blocks(summarizer.model) or (blocks > FEW_BLOCKS and points > FEW_POINTS)

    if options.ranking != "debiased":
        combiner = WEIGHTED_MEAN  # the paper's
    elif by_modes(summarizer, layout, options):
        combiner = MODES
    elif many and not summarizer.sufficient:
        combiner = MANY_BLOCKS  # its simulations are then drawn from their central limit
    elif summarizer.combiner is not None:
        combiner = OWN
    elif has_stored_null:
        combiner = WEIGHTED_MEAN  # of the one block that such an emulator takes
    else:
        combiner = REGRESSION

    if options.calibration != "supremum":
        null = options.calibration  # one of the paper's approximations
    elif has_stored_null:
        null = STORED
    elif summarizer.model.space.ranges:
        null = LOCAL
    else:
        null = MONTE_CARLO  # with no shape, the null is the same at every theta
    return Choice(null, combiner)
