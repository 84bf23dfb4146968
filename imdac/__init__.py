"""Finite-sample valid inference for models that are easy to simulate and hard to fit.

The names in `__all__` are the whole public interface. Each is imported on first use, so `import imdac` is instant.
The loose files here are the front door, a file for each verb; docs/architecture.md has the layers below them.
"""

from importlib import import_module
from importlib.util import find_spec
from os import path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from emulators.densities.emulator import LikelihoodEmulator
    from emulators.errors import FitWarning, InputError, TrainingError
    from emulators.families.from_scipy import Family
    from emulators.models.scales import Range
    from emulators.simulators.simulator import Simulator
    from emulators.simulators.table import Simulations
    from emulators.summarizers.emulator import Emulator
    from emulators.summarizers.posterior import Posterior
    from imdac.catalog import load_emulator
    from imdac.choosing import compare
    from imdac.comparing import difference
    from imdac.facade import Fit, Summaries
    from imdac.fitting import combine, fit, load
    from imdac.many import fit_many
    from imdac.reading.columns import read
    from imdac.reading.frame import read_frame
    from imdac.runtime.version import __version__ as __version__
    from imdac.sites import published, summarize
    from imdac.studying import audit, coverage
    from imdac.training import train

__all__ = [
    "Emulator",
    "Family",
    "Fit",
    "FitWarning",
    "InputError",
    "LikelihoodEmulator",
    "Posterior",
    "Range",
    "Simulations",
    "Simulator",
    "Summaries",
    "TrainingError",
    "audit",
    "combine",
    "compare",
    "coverage",
    "difference",
    "fit",
    "fit_many",
    "load",
    "load_emulator",
    "published",
    "read",
    "read_frame",
    "summarize",
    "train",
]

_HOMES = {
    "emulators.densities.emulator": ("LikelihoodEmulator",),
    "emulators.errors": ("FitWarning", "InputError", "TrainingError"),
    "emulators.families.from_scipy": ("Family",),
    "emulators.models.scales": ("Range",),
    "emulators.simulators.simulator": ("Simulator",),
    "emulators.simulators.table": ("Simulations",),
    "emulators.summarizers.emulator": ("Emulator",),
    "emulators.summarizers.posterior": ("Posterior",),
    "imdac.catalog": ("load_emulator",),
    "imdac.choosing": ("compare",),
    "imdac.comparing": ("difference",),
    "imdac.many": ("fit_many",),
    "imdac.facade": ("Fit", "Summaries"),
    "imdac.fitting": ("combine", "fit", "load"),
    "imdac.reading.columns": ("read",),
    "imdac.reading.frame": ("read_frame",),
    "imdac.runtime.version": ("__version__",),
    "imdac.sites": ("published", "summarize"),
    "imdac.studying": ("audit", "coverage"),
    "imdac.training": ("train",),
}


def _require_own_emulators() -> None:
    """A file of the user's can hide the package that imdac stands on, since the working folder comes first."""
    origin = getattr(find_spec("emulators"), "origin", None)
    if origin and not path.isdir(path.join(path.dirname(origin), "summarizers")):
        raise ImportError(f"{origin} hides imdac's own package called emulators. Rename it, or work in another folder.")


_require_own_emulators()


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'imdac' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
