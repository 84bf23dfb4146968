"""Finite-sample valid inference for models that are easy to simulate and hard to fit.

The names in `__all__` are the whole public interface. Each is imported on first use, so `import imdac` is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from emulators.emulator import Emulator
    from emulators.errors import FitWarning, InputError, TrainingError
    from emulators.simulator import Simulator
    from imdac.catalog import load_emulator
    from imdac.fitting import combine, fit, summarize
    from imdac.reading.columns import read
    from imdac.result import Fit
    from imdac.storage import load
    from imdac.study import coverage
    from imdac.summaries import Summaries, published
    from imdac.training import train

__version__ = "0.1.0"
__all__ = [
    "Emulator",
    "Fit",
    "FitWarning",
    "InputError",
    "Simulator",
    "Summaries",
    "TrainingError",
    "combine",
    "coverage",
    "fit",
    "load",
    "load_emulator",
    "published",
    "read",
    "summarize",
    "train",
]

_HOMES = {
    "emulators.emulator": ("Emulator",),
    "emulators.errors": ("FitWarning", "InputError", "TrainingError"),
    "emulators.simulator": ("Simulator",),
    "imdac.catalog": ("load_emulator",),
    "imdac.fitting": ("combine", "fit", "summarize"),
    "imdac.reading.columns": ("read",),
    "imdac.result": ("Fit",),
    "imdac.storage": ("load",),
    "imdac.study": ("coverage",),
    "imdac.summaries": ("Summaries", "published"),
    "imdac.training": ("train",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'imdac' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
