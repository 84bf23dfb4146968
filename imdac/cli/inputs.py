"""Turning command-line text into the arguments of the Python functions."""

import importlib.util
import os
import re
import sys
import tomllib
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import fields
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from emulators.errors import InputError, require_choice, require_count
from emulators.learning.recipe import Recipe
from emulators.simulators.simulator import Simulator
from emulators.simulators.table import Simulations
from imdac import catalog
from imdac.observations.limits import CELLS, Censoring
from imdac.results.answers import Questions
from imdac.results.forecasts import MOST_STEPS, SIDES
from imdac.runtime import parallel
from imdac.runtime.extras import optional
from imdac.runtime.progress import showing

CONNECT_SECONDS = 10


def picked(arguments: SimpleNamespace, *names: str) -> dict[str, Any]:
    """Return those of the named arguments that the command has and that were given."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def simulator(text: str | None) -> Any:
    """Return the Simulator that `file.py:name` names; any other text is returned as it is."""
    if text is None or not (match := re.fullmatch(r"(.+\.py)(?::(\w+))?", text)):
        return text
    path, name = Path(match[1]), match[2]
    spec = importlib.util.spec_from_file_location(f"imdac_model_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"No such file: {path}")
    module = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))
    sys.modules[spec.name] = module  # only while it runs: unregistered, its functions travel to Dask workers by value
    try:
        with redirect_stdout(sys.stderr):
            spec.loader.exec_module(module)
    except Exception as error:
        raise InputError(f"{path} failed while loading: {type(error).__name__}: {error}") from error
    finally:
        del sys.modules[spec.name]
    found = {key: value for key, value in vars(module).items() if isinstance(value, Simulator)}
    if name not in found:
        raise InputError(f"Name an imdac.Simulator, as {path}:NAME. That file has: {', '.join(found) or 'none'}.")
    return found[name]


def what_to_train(arguments: SimpleNamespace) -> tuple[Any, int | None]:
    """Return the model and any cap on its runs. --simulations is a count, or a file that takes the model's place."""
    text = arguments.simulations
    if text is None or re.fullmatch(r"\d[\d_]{0,12}(?<!_)", text):
        if arguments.data or arguments.series:
            raise InputError("--data and --series describe a table. For a Simulator, set series=True in its file.")
        return simulator(arguments.model), text and int(text.replace("_", ""))
    if arguments.model:
        raise InputError("A table of simulations takes the place of --model. Give one of them.")
    try:
        with np.load(text, allow_pickle=False) as arrays:
            entries = dict(arrays)
    except (OSError, EOFError, TypeError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"Cannot read {text} as arrays of numbers from numpy.savez: {error}") from error
    return Simulations(entries, arguments.data, series=arguments.series, name=Path(text).stem), None


def settings(arguments: SimpleNamespace) -> dict[str, Any]:
    """Return the settings of a recipe that flags give. Lists and options are read as they would be in its file."""
    names = [each.name for each in fields(Recipe) if each.name not in ("model", "options", "simulations")]
    given = picked(arguments, *names)
    for name in ("block_sizes", "point_widths", "flow_widths"):
        given |= {name: _as_in_toml(f"[{given[name]}]")} if name in given else {}
    options = {name: _as_in_toml(text) for name, text in pairs("--option", arguments.option or []).items()}
    return given | ({"options": options} if options else {})


def _as_in_toml(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def model(arguments: SimpleNamespace) -> Any:
    """Return the `model=` that --model and --checkpoint describe."""
    named = simulator(arguments.model)
    if arguments.checkpoint is None:
        return named
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        emulator = catalog.load_emulator(arguments.checkpoint, named if isinstance(named, Simulator) else None)
    for warning in caught:
        print(f"Warning: {warning.message}", file=sys.stderr)
    if isinstance(named, str) and named != emulator.model.name:
        raise InputError(f"The checkpoint {arguments.checkpoint} is for {emulator.model.name}, not {named}.")
    return emulator


def blocks(text: str | None) -> int | list[int] | None:
    """Read a count (4), sizes (23,61,140) or both (4x50)."""
    if text is None:
        return None
    if not re.fullmatch(r"\d{1,7}x\d{1,9}|\d{1,9}(,\d{1,9})*", text := text.replace(" ", "")):
        raise InputError(f"--blocks must be a count (4), sizes (23,61,140) or both (4x50), not {text!r}.")
    numbers = [int(part) for part in re.split("[x,]", text)]
    return numbers[1:] * numbers[0] if "x" in text else numbers if "," in text else numbers[0]


def pairs(flag: str, texts: list[str]) -> dict[str, str]:
    """Read NAME=VALUE pairs."""
    found: dict[str, str] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals or name.strip() in found:
            raise InputError(f"{flag} takes NAME=VALUE, with each name once; got {text!r}.")
        found[name.strip()] = value.strip()
    return found


def fixed(texts: list[str] | None, flag: str = "--fix") -> dict[str, float]:
    """Read --fix, or another flag of parameters' values."""
    found = pairs(flag, [part for text in texts or () for part in text.split(",")])
    try:
        return {name: float(value) for name, value in found.items()}
    except ValueError as error:
        raise InputError(f"{flag} takes NAME=NUMBER: {error}") from error


def limits(text: str | None) -> Censoring | None:
    """Read --censored: two numbers or columns, of which one may be empty; or the word for limits that cells state."""
    if text is None or text == CELLS:
        return text

    def limit(part: str) -> float | str | None:
        try:
            return float(part)
        except ValueError:
            return None if part.casefold() in ("", "none") else part

    if text.count(",") != 1:
        raise InputError(f"--censored takes LOW,HIGH, such as 0.5, or ,100 or 0.5,100; or {CELLS}; got {text!r}.")
    low, high = (limit(part.strip()) for part in text.split(","))
    return low, high


def recorded(arguments: SimpleNamespace) -> dict[str, Any]:
    """Read --trials, --event and --below. Trials may be a number."""
    given = picked(arguments, "trials", "event", "below")
    return given | ({"trials": int(given["trials"])} if given.get("trials", "").isdecimal() else {})


def questions(arguments: SimpleNamespace) -> Questions:
    """Read the flags that ask for more than the parameters."""
    given = picked(
        arguments, "quantile", "shortfall", "mean", "predict", "side", "steps", "at", "exceedance", "exponentiate"
    )
    asked = Questions(
        given.get("quantile", ()),
        given.get("shortfall", ()),
        given.get("side") or ("both" if given.get("predict") or "steps" in given else None),
        given.get("mean", False),
        require_count("steps", given.get("steps", 1), 1, MOST_STEPS),
        pairs("--at", given.get("at", [])) or None,
        given.get("exceedance", ()),
        given.get("exponentiate", False),
    )
    if asked.at and not (asked.exceedances or asked.quantiles or asked.shortfalls or asked.predict or asked.mean):
        raise InputError(
            "--at says where to answer. Ask for --quantile, --shortfall, --exceedance, --mean or --predict."
        )
    if not all(0 < each < 1 for each in (*asked.quantiles, *asked.shortfalls)):
        raise InputError("--quantile and --shortfall take a probability between 0 and 1, such as 0.01.")
    require_choice("side", asked.predict or "both", SIDES)
    return asked


def reading(arguments: SimpleNamespace) -> dict[str, Any]:
    """Return the keywords of `imdac.read` that the arguments give."""
    names = (
        "time",
        "log_returns",
        "daily",
        "monthly",
        "yearly",
        "censored",
        "missing",
        "keep_codes",
        "date_order",
        "delimiter",
        "decimal",
        "encoding",
        "sheet",
    )
    where, covariates = arguments.where, getattr(arguments, "covariate", None) or ()
    return {"where": where, "covariates": covariates, **picked(arguments, *names)}


def check_outputs(arguments: SimpleNamespace) -> None:
    """Refuse, before any work, an output that cannot be written or that would replace an input or another output."""
    taken = {os.path.realpath(path) for path in getattr(arguments, "files", [])}
    for name, path in picked(arguments, "plot", "forest", "map_", "report", "save", "output", "csv").items():
        if os.path.realpath(path) in taken:
            raise InputError(f"{path} would be overwritten, and is an input or another output. Choose another path.")
        taken.add(os.path.realpath(path))
        if not path.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
        if name in ("plot", "forest", "map_"):
            os.environ.setdefault("MPLBACKEND", "agg")
            from imdac.output.plots.figures import image_format

            image_format(path)


@contextmanager
def working(arguments: SimpleNamespace) -> Iterator[None]:
    """Check the outputs, show progress, and spread the work."""
    check_outputs(arguments)
    with showing(bars=True), spread(arguments):
        yield


@contextmanager
def spread(arguments: SimpleNamespace) -> Iterator[None]:
    """Start the workers, or connect to the scheduler, if either is named."""
    with ExitStack() as stack:
        client = None
        if address := getattr(arguments, "scheduler", None):
            distributed = optional("distributed", "dask")
            try:
                client = stack.enter_context(distributed.Client(address, timeout=CONNECT_SECONDS))
                client.wait_for_workers(1, timeout=3 * CONNECT_SECONDS)
            except (OSError, ValueError, distributed.exceptions.WorkerStartTimeoutError) as error:
                raise InputError(f"No Dask scheduler with a worker answers at {address}: {error}") from error
        stack.enter_context(parallel.using(client, getattr(arguments, "workers", None)))
        yield
