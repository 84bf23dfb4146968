"""The choices that determine a calibration."""

from dataclasses import dataclass

from emulators.errors import InputError, require_choice, require_count

RANKINGS = ("debiased", "weighted", "paper")
CALIBRATIONS = ("supremum", "anchor", "anchors", "fresh", "importance")
DEFAULT_SEED = 0


def checked_seed(seed: int | None) -> int:
    """Return the seed, or the fixed default."""
    return DEFAULT_SEED if seed is None else require_count("seed", seed, 0)


@dataclass(frozen=True)
class Options:
    """Checked options; `imdac.fit` documents them."""

    ranking: str = "debiased"
    calibration: str = "supremum"
    simulations: int | None = None
    anchors: int = 32
    seed: int = DEFAULT_SEED
    fixed: tuple[tuple[str, float], ...] = ()

    def leave_in_hand(self, blocks: object) -> bool:
        """Whether these options, with this `blocks=`, let all the data be ranked by their likelihood."""
        return blocks is None and self.ranking == "debiased" and self.calibration == "supremum"

    def __post_init__(self) -> None:
        object.__setattr__(self, "fixed", tuple(map(tuple, self.fixed)))  # a file holds lists
        if self.fixed and (self.calibration != "supremum" or self.ranking == "paper"):
            raise InputError('fixed= needs calibration="supremum", and a ranking other than "paper".')
        require_choice("ranking", self.ranking, RANKINGS)
        require_choice("calibration", self.calibration, CALIBRATIONS)
        object.__setattr__(self, "anchors", require_count("anchors", self.anchors, 1, 4096))
        object.__setattr__(self, "seed", checked_seed(self.seed))
        if self.simulations is not None:
            least = 40 if self.calibration == "supremum" else 1
            object.__setattr__(self, "simulations", require_count("simulations", self.simulations, least, 10**6))
