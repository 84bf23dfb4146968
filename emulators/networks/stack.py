"""Loading the libraries that only training needs, and leaving the environment as it was."""

import os
from importlib import import_module
from importlib.util import find_spec

from emulators.errors import InputError

LIBRARIES = ("bayesflow", "jax", "keras", "optax")


def require(purpose: str) -> None:
    """Refuse at once, and say what to install, if any of the libraries is absent."""
    if absent := [name for name in LIBRARIES if find_spec(name) is None]:
        raise InputError(
            f"{purpose} needs {', '.join(absent)}, which this environment lacks. Install imdac under Python 3.11 to "
            "3.13, where they come with it. A checkpoint that is trained there will fit data here."
        )


def load(purpose: str) -> None:
    """Import them. They set variables such as KERAS_BACKEND, which the user's other programs would inherit."""
    require(purpose)
    found = dict(os.environ)
    try:
        import_module("emulators.networks.backend")
    finally:
        for name in set(os.environ) - set(found):
            del os.environ[name]
        os.environ.update({name: value for name, value in found.items() if os.environ.get(name) != value})
