"""Libraries that only some installs have."""

from importlib import import_module
from typing import Any

from emulators.errors import InputError


def optional(module: str, extra: str) -> Any:
    """Import a library that an extra provides."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"This needs {module}. In imdac's folder, run: pip install '.[{extra}]'") from error
