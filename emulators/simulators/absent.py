"""A user's simulator that is not at hand, as a file describes it."""

from typing import Any, NoReturn

import numpy as np

from emulators.errors import InputError
from emulators.simulators.simulator import Simulator, often_tied


def needs(name: str) -> InputError:
    """Return the error for a question that only a user's own model can answer."""
    return InputError(
        f"This needs your own model {name!r}, since files hold no code. Pass it to imdac.load as model=, or its "
        "Simulator to imdac.load_emulator (--model file.py:name)."
    )


class AbsentSimulator(Simulator):
    """It has the same parameters, and cannot simulate."""

    def __init__(self, described: dict[str, Any]) -> None:
        kinds = {kind: described.get(kind, False) for kind in ("location_scale", "series")}
        super().__init__(described["name"], lambda rng, theta, n: [], described["ranges"], **kinds)

    def recall(self, probe: Any, n_covariates: int) -> None:
        """Take what a checkpoint recorded of its output, and the number of its covariates."""
        self.probe = np.array(probe, dtype=float)
        self.discrete, self.covariates = often_tied(self.probe), np.zeros((0, n_covariates)) if n_covariates else None

    def _call(self, *arguments: Any, **more: Any) -> NoReturn:
        raise needs(self.name)

    training_covariates = run = _call
