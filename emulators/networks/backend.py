"""Keras and BayesFlow on the JAX backend. This is slow, and sets variables, so `stack.load` imports it."""

import logging
import os
import warnings

from emulators.errors import InputError

os.environ["KERAS_BACKEND"] = "jax"
for _name in ("bayesflow", "jax._src.xla_bridge"):  # they announce their backends
    logging.getLogger(_name).addFilter(lambda record: record.levelno > logging.INFO)
warnings.filterwarnings("ignore", "IProgress not found")  # from a progress bar that imdac does not use

import keras  # noqa: E402

if keras.backend.backend() != "jax":
    raise InputError(
        f"Keras is already loaded with the {keras.backend.backend()} backend, and imdac needs JAX. "
        "Keras cannot change within a process: train, or take draws, in another, or set KERAS_BACKEND=jax before "
        "importing Keras. Default fits work as they are."
    )

_root = logging.getLogger()
_level, _handlers = _root.level, _root.handlers[:]

import bayesflow  # noqa: E402

# BayesFlow configures the root logger when imported, which is for the user's program to do.
_root.setLevel(_level)
_root.handlers[:] = _handlers

__all__ = ["bayesflow", "keras"]
