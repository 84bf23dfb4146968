"""What each subcommand does."""

import json
import math
import shlex
import sys
import warnings
from importlib import resources
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

import imdac
from emulators.errors import FitWarning, InputError
from emulators.models import MODELS
from emulators.models.closed_form import ClosedForm
from imdac import catalog
from imdac.cli import inputs
from imdac.cli.inputs import picked
from imdac.engine.law import LargeSampleLaw
from imdac.engine.options import Options
from imdac.facade import Fit, result_of
from imdac.output import tables

MODEL_OPTIONS = ("alpha", "parameterization", "sd")
ENGINE_OPTIONS = ("ranking", "calibration", "simulations", "seed")


def _say(text: str, aside: bool = True) -> None:
    print(tables.printable(text), file=sys.stderr if aside else sys.stdout)


def _print_json(record: Any) -> None:
    """Print strict JSON: what is not finite becomes null."""
    print(json.dumps(json.loads(json.dumps(record), parse_constant=lambda name: None)))


def _read(arguments: SimpleNamespace) -> tuple[Any, Any]:
    """Return the model and the data. Everything that is quick to check is checked before the file is read."""
    model = inputs.model(arguments)
    catalog.resolve(model, arguments.summaries, picked(arguments, *MODEL_OPTIONS))
    Options(**picked(arguments, *ENGINE_OPTIONS))
    inputs.blocks(arguments.blocks)
    data = inputs.observations(arguments)
    data.source["command"] = shlex.join(["imdac", *sys.argv[1:]])
    _say(tables.describe_source(data.source), getattr(arguments, "json", False))
    return model, data


def _present(result: Fit, arguments: SimpleNamespace) -> None:
    level, source = arguments.level, result_of(result).evidence.source
    intervals, notes = result_of(result).intervals(level)
    if arguments.json:
        parameters = {name: {"estimate": result.estimate[name], "interval": ends} for name, ends in intervals.items()}
        if robust := result_of(result).robust_if_needed:
            for name, entry in parameters.items():
                entry["robust_interval"] = robust.marginal(name).noted_interval(level)[0]
        record = {"model": result.model, "n": result.n, "level": level, "parameters": parameters, "warnings": notes}
        record["checks_passed"] = result.checks_passed
        record["checks"] = {name: check.pvalue for name, check in result.checks.items() if check.pvalue is not None}
        _print_json(record | {key: source[key] for key in ("rows_used", "rows_dropped") if key in source})
        for note in notes:
            _say(f"Warning: {note}")
    else:
        print(result.summary(level))
    writers = {
        "save": result.save,
        "plot": lambda path: result.plot(path, level=level),
        "forest": lambda path: result.plot(path, kind="forest", level=level),
        "report": lambda path: result.report(path, level=level),
    }
    for name, path in picked(arguments, *writers).items():
        writers[name](path)
        _say(f"Wrote {path}")


def fit(arguments: SimpleNamespace) -> None:
    LargeSampleLaw().require_level(arguments.level)
    with inputs.working(arguments):
        model, data = _read(arguments)
        options = picked(arguments, "shuffle", "summaries", *ENGINE_OPTIONS, *MODEL_OPTIONS)
        result = imdac.fit(data, model, blocks=inputs.blocks(arguments.blocks), **options)
    _present(result, arguments)


def summarize(arguments: SimpleNamespace) -> None:
    with inputs.working(arguments):
        model, data = _read(arguments)
        options = picked(arguments, "shuffle", "summaries", "seed", *MODEL_OPTIONS)
        name = arguments.name or arguments.output.stem
        site = imdac.summarize(data, model, name=name, blocks=inputs.blocks(arguments.blocks), **options)
    site.save(arguments.output)
    for note in site.warnings:
        _say(f"Warning: {note}")
    _say(f"Wrote {arguments.output}: {site.n:,} observations as {tables.describe_blocks(site.sizes.tolist())}", False)


def combine(arguments: SimpleNamespace) -> None:
    LargeSampleLaw().require_level(arguments.level)
    with inputs.working(arguments):
        result = imdac.combine(arguments.files, model=inputs.model(arguments), **picked(arguments, *ENGINE_OPTIONS))
    result_of(result).evidence.source["command"] = shlex.join(["imdac", *sys.argv[1:]])
    _present(result, arguments)


def coverage(arguments: SimpleNamespace) -> None:
    values: Any = [inputs.pairs("--at", text.split(",")) for text in arguments.at or []] or arguments.points
    options = picked(arguments, "n", "replicates", "summaries", *ENGINE_OPTIONS, *MODEL_OPTIONS)
    options |= {"levels": arguments.level} if arguments.level else {}
    with inputs.working(arguments):
        study = imdac.coverage(inputs.model(arguments), values, blocks=inputs.blocks(arguments.blocks), **options)
    if arguments.json:
        frames = {"points": study.points, "table": study.table, "undercovered": study.undercovered()}
        _print_json({name: frame.to_dict("records") for name, frame in frames.items()})
    else:
        print(study.summary())
    for name, path in picked(arguments, "plot", "map_").items():
        study.plot(path, kind="validity" if name == "plot" else "map", level=(arguments.level or [0.9])[0])
        _say(f"Wrote {path}")


def audit(arguments: SimpleNamespace) -> None:
    options = picked(arguments, "n", "level", "summaries", *ENGINE_OPTIONS, *MODEL_OPTIONS)
    with inputs.working(arguments):
        found = imdac.audit(inputs.model(arguments), blocks=inputs.blocks(arguments.blocks), **options)
    if arguments.json:
        record = {"level": found.level, "lowest": found.lowest, "target": found.target, "at": found.at}
        _print_json(record | {"table": found.table.to_dict("records")})
    else:
        print(found.summary())
    if arguments.plot:
        found.plot(arguments.plot)
        _say(f"Wrote {arguments.plot}")


def train(arguments: SimpleNamespace) -> None:
    model, cap = inputs.what_to_train(arguments)
    name = arguments.recipe.stem if arguments.recipe else getattr(model, "name", model)
    if name is None and arguments.output is None:
        raise InputError("Say what to train: --model NAME, --model file.py:name, --simulations FILE.npz, or a recipe.")
    output = arguments.output or Path("runs") / Path(str(name)).name
    options = picked(arguments, "recipe", "n", "minutes", "steps", "seed", "resume", "overwrite", "device")
    try:
        with inputs.spread(arguments), warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
            imdac.train(model, output=output, simulations=cap, **options)
    except KeyboardInterrupt:
        _say("Interrupted. To continue, run the same command with --resume.")
        sys.exit(130)
    flags = ["--model", arguments.model, "--checkpoint"] if arguments.model else ["--model"]
    _say(f"Wrote {output}. Use it with: imdac fit FILE {shlex.join([*flags, str(output)])}", False)


def models(arguments: SimpleNamespace) -> None:
    for name in MODELS:
        summarizer = catalog.resolve(name, "moments", {})
        parameters = [
            name
            + (
                " in [{:g}, {:g}]".format(*feature.report(np.array(feature.bounds)))
                if math.isfinite(feature.bounds[1])
                else ""
            )
            for name, feature in summarizer.model.features.items()
        ]
        how = (
            "closed form"
            if isinstance(summarizer.model, ClosedForm)
            else "emulator, blocks of {} to {}".format(*summarizer.block_sizes)
        )
        print(f"{name}: {summarizer.model.description}\n    parameters: {', '.join(parameters)}\n    summaries:  {how}")


def demo(arguments: SimpleNamespace) -> None:
    print("Daily log returns of the West Texas Intermediate oil price in 2017 (US Energy Information Administration)\n")
    with inputs.working(arguments), resources.as_file(resources.files("imdac") / "data" / "wti_2017.csv") as path:
        result = imdac.fit(imdac.read(path, "price", log_returns=True), "g-and-k")
    _present(result, SimpleNamespace(level=0.95, json=False, plot=arguments.plot))
    print(f"\nPossibility that returns are symmetric (g = 0): {result.possibility(g=0):.3f}")
    print(
        f"Possibility that their tails are no heavier than a normal's (k <= 0): {result.possibility(k=(None, 0)):.3f}"
    )
    print("\nNext, with a file of your own: imdac fit FILE --column NAME --model g-and-k")
