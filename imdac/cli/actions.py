"""What each subcommand does."""

import json
import math
import shlex
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module, resources
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

import imdac
from emulators.errors import FitWarning, InputError
from emulators.families import MODELS
from emulators.families.binomial import Binomial
from emulators.models.closed_form import ClosedForm
from imdac import catalog, fitting, inspecting
from imdac.cli import inputs
from imdac.cli.inputs import picked
from imdac.engine.calibration import checked_level
from imdac.engine.options import Options
from imdac.engine.ranking import fixing
from imdac.facade import Fit, result_of
from imdac.formulas import parsing
from imdac.observations.checked import prepare
from imdac.observations.groups import labels_of
from imdac.observations.recording import Recording
from imdac.observations.regression import formulas_for
from imdac.output import exports, tables
from imdac.reading import partitions
from imdac.reading.aggregation import PERIODS
from imdac.reading.many import read_many
from imdac.reading.series import RepeatedTimes
from imdac.runtime.progress import showing

MODEL_OPTIONS = ("alpha", "parameterization", "sd")
ENGINE_OPTIONS = ("ranking", "calibration", "simulations", "seed")


def _say(text: str, aside: bool = True) -> None:
    print(tables.printable(text), file=sys.stderr if aside else sys.stdout)


def _print_json(arguments: SimpleNamespace, record: Any) -> None:
    """Print strict JSON: what is not finite becomes null."""
    print(json.dumps(exports.strict(record)), file=arguments.json_output, flush=True)


def _model(arguments: SimpleNamespace) -> Any:
    """Return the model. Everything that is quick to check is checked here, before the file is read."""
    model = inputs.model(arguments)
    in_hand = Options(**picked(arguments, *ENGINE_OPTIONS)).leave_in_hand(arguments.blocks)
    summarizer = catalog.resolve(
        model, arguments.summaries, picked(arguments, *MODEL_OPTIONS), in_hand, getattr(arguments, "ar", None)
    )
    fixed = fixing.checked(summarizer.model.space, inputs.fixed(getattr(arguments, "fix", None)))
    Options(**picked(arguments, *ENGINE_OPTIONS), fixed=fixed)
    inputs.blocks(arguments.blocks)
    inputs.questions(arguments)
    return model


def _read(arguments: SimpleNamespace) -> Any:
    data = imdac.read(arguments.files, arguments.column, **inputs.reading(arguments))
    data.source["command"] = shlex.join(["imdac", *sys.argv[1:]])
    _say(tables.describe_source(data.source), getattr(arguments, "json", False))
    return data


def _read_frame(arguments: SimpleNamespace, recording: Recording) -> Any:
    """Read the columns that the formulas and the recording name."""
    if arguments.column or any(picked(arguments, "covariate", "all_columns").values()):
        raise InputError("A formula names its own columns. Leave out --column, --covariate and --all-columns.")
    parsed, options = parsing.parse(arguments.formula), inputs.reading(arguments)
    del options["covariates"]
    if picked(arguments, "by") and any(picked(arguments, *PERIODS, "log_returns").values()):
        raise InputError("With a formula, --by takes the rows as they are. Keep one group at a time, with --where.")
    names = [*parsing.columns_named(parsed), *picked(arguments, "by").values(), *recording.names]
    every_column = any(each.has_dot for each in parsed)
    frame = imdac.read_frame(arguments.files, None if every_column else dict.fromkeys(names), **options)
    source = frame.attrs["imdac"]["source"]
    source["command"] = shlex.join(["imdac", *sys.argv[1:]])
    needed = parsing.columns_named(formulas_for(frame, arguments.formula, recording))
    needed += [name for name in recording.columns.values() if isinstance(name, str) and name not in needed]
    incomplete = int(frame[[name for name in needed if name in frame]].isna().any(axis=1).sum())
    counts = {"rows_used": source["rows_used"] - incomplete, "rows_dropped": source["rows_dropped"] + incomplete}
    _say(tables.describe_source(source | counts), getattr(arguments, "json", False))
    return frame


def _recording(options: dict[str, Any]) -> Recording:
    return Recording.checked(*map(options.get, ("censored", "trials", "event", "below")))


def _formula_for_column(arguments: SimpleNamespace, options: dict[str, Any]) -> None:
    """Turn --column into a formula with no terms, if other columns are needed too, or if it may hold labels."""
    needs_a_frame = _recording(options).names or arguments.model == Binomial.name
    if needs_a_frame and not arguments.formula and len(arguments.column or ()) == 1:
        arguments.formula = options["formula"] = [f"{parsing.quoted(arguments.column.pop())} ~ 1"]


def _write(arguments: SimpleNamespace, writers: dict[str, Callable[[Path], Any]]) -> None:
    for name, path in picked(arguments, *writers).items():
        writers[name](path)
        _say(f"Wrote {path}")


def _report() -> Any:
    return import_module("imdac.output.report")  # it loads Matplotlib


def _present(fit: Fit, arguments: SimpleNamespace) -> None:
    result, level, questions = result_of(fit), arguments.level, inputs.questions(arguments)
    if arguments.json:
        _print_json(arguments, record := exports.record(result, level, questions))
        for note in record["warnings"]:
            _say(f"Warning: {note}")
    else:
        print(tables.fit_table(result, level, questions))
    writers: dict[str, Callable[[Path], Any]] = {
        "save": fit.save,
        "csv": lambda path: exports.write_csv(
            exports.labelled(exports.frame(result, level, questions)).assign(
                checks_passed=fit.checks_passed, status=fit.status
            ),
            path,
        ),
        "plot": lambda path: fit.plot(
            path, kind=import_module("imdac.output.plots").of_parameters(result), level=level
        ),
        "forest": lambda path: fit.plot(path, kind="forest", level=level),
        "report": lambda path: _report().write_report(result, path, level, questions),
    }
    _write(arguments, writers)


def fit(arguments: SimpleNamespace) -> None:
    checked_level(arguments.level)
    with inputs.working(arguments):
        options = picked(arguments, "ar", "shuffle", "summaries", *ENGINE_OPTIONS, *MODEL_OPTIONS)
        options |= {"blocks": inputs.blocks(arguments.blocks), "fixed": inputs.fixed(arguments.fix)}
        options |= {
            "formula": arguments.formula or None,
            "zeros": arguments.zeros,
            "censored": inputs.limits(arguments.censored),
        }
        options |= inputs.recorded(arguments)
        _formula_for_column(arguments, options)
        if arguments.formula or arguments.zeros or arguments.censored or inputs.recorded(arguments):
            model = inputs.model(arguments)
            fitting.method_for(model, options).summarizer()  # to refuse what is wrong before the file is read
            inputs.questions(arguments)
        else:
            model = _model(arguments)
        if arguments.all_columns or arguments.by is not None:
            _fit_many(arguments, model, options)
        elif _is_for_partitions(arguments, method := fitting.method_for(model, options)):
            reading = {name: value for name, value in inputs.reading(arguments).items() if name != "covariates"}
            _present(Fit(method.result_in_parts(partitions.expand(arguments.files), reading)), arguments)
        else:
            data = _read_frame(arguments, _recording(options)) if arguments.formula else _read(arguments)
            _present(imdac.fit(data, model, **options), arguments)


def _is_for_partitions(arguments: SimpleNamespace, method: fitting.Method) -> bool:
    """Whether a cluster can fit a formula to several files without gathering their rows."""
    if not (arguments.formula and arguments.scheduler) or any(
        picked(arguments, *PERIODS, "log_returns", "time").values()
    ):
        return False
    has_dot = any(each.has_dot for each in parsing.parse(arguments.formula))
    return len(partitions.expand(arguments.files)) > 1 and not (has_dot or method.unfit_for_sites)


def _fit_many(arguments: SimpleNamespace, model: Any, options: dict[str, Any]) -> None:
    from imdac import many

    if arguments.all_columns and arguments.by is not None:
        raise InputError("Give --all-columns or --by, not both.")
    if arguments.save:
        raise InputError("--save is for one fit. For many, use --csv, --json or --report.")
    if arguments.formula:
        tasks = many.frame_tasks(_read_frame(arguments, _recording(options)), arguments.by, None)
    else:
        samples = read_many(arguments.files, arguments.column, arguments.by, **inputs.reading(arguments))
        for data in samples.values():
            getattr(data, "source", {})["command"] = shlex.join(["imdac", *sys.argv[1:]])
        tasks = {name: (data, None, None) for name, data in samples.items()}
    fits = many.fit_tasks(tasks, model, options)
    results, level, questions = many.results_of(fits), arguments.level, inputs.questions(arguments)
    table = tables.table_of_many(results, fits.errors, level, questions)
    if arguments.json:
        _print_json(arguments, exports.record_of_many(results, fits.errors, level, questions))
        for note in table.notes:
            _say(f"Warning: {note}")
    else:
        print(table)
    writers: dict[str, Callable[[Path], Any]] = {
        "csv": lambda path: exports.write_csv(
            exports.with_errors(exports.frame_of_many(results, level, questions), fits.errors), path
        ),
        "plot": lambda path: fits.plot(path, level=level),
        "report": lambda path: _report().write_report_of_many(results, fits.errors, path, level, questions),
    }
    _write(arguments, writers)


def _read_to_compare(arguments: SimpleNamespace) -> Any:
    """Read a column. Its time may be any covariate, as an age is, and so may repeat."""
    try:
        return _read(arguments)
    except RepeatedTimes:
        if not arguments.time or len(arguments.column or ()) != 1 or arguments.log_returns:
            raise
    options = {name: value for name, value in inputs.reading(arguments).items() if name != "covariates"}
    frame = imdac.read_frame(arguments.files, arguments.column, **options)
    data = prepare(frame.iloc[:, 0], MODELS["g-and-k"](), frame[arguments.time], None)
    data.source = frame.attrs["imdac"]["source"] | {
        "time": arguments.time,
        "command": shlex.join(["imdac", *sys.argv[1:]]),
    }
    data.warnings += frame.attrs["imdac"]["warnings"]
    _say(tables.describe_source(data.source), arguments.json)
    return data


def compare(arguments: SimpleNamespace) -> None:
    with inputs.working(arguments):
        options: dict[str, Any] = {"quantiles": arguments.quantile} if arguments.quantile else {}
        options |= {"formula": arguments.formula or None, "seed": arguments.seed}
        options |= inputs.recorded(arguments)
        _formula_for_column(arguments, options)
        data = _read_frame(arguments, _recording(options)) if arguments.formula else _read_to_compare(arguments)
        found = imdac.compare(data, arguments.model or None, **options)
    if arguments.json:
        for note in found.attrs["warnings"]:
            _say(f"Warning: {note}")
        _print_json(arguments, {"models": found.to_dict("index"), **found.attrs})
    else:
        print(tables.comparison_table(found))
        if found.attrs["command"]:
            _say(
                f"\nTo fit the {'best' if found.checks_passed.any() else 'least poor'}:\n    {found.attrs['command']}",
                False,
            )
    _write(arguments, {"csv": lambda path: exports.write_csv(found, path)})


def _summarize_regression(arguments: SimpleNamespace) -> None:
    with suppress(OSError):  # each round's files go in a folder; one that cannot be made is refused with the outputs
        arguments.output.parent.mkdir(exist_ok=True)
    options = picked(arguments, "formula", "zeros", "start", "seed", "summaries", *MODEL_OPTIONS) | inputs.recorded(
        arguments
    )
    options["levels"] = {
        name: [each.strip() for each in text.split(",")]
        for name, text in inputs.pairs("--levels", arguments.levels or []).items()
    }
    with inputs.working(arguments), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", FitWarning)
        frame, name = _read_frame(arguments, _recording(options)), arguments.name or arguments.output.stem
        site = imdac.summarize(
            frame, inputs.model(arguments), name=name, smallest_cell=arguments.smallest_cell, **options
        )
    site.save(arguments.output)
    for each in said:
        _say(f"Warning: {each.message}")
    _say(f"Wrote {arguments.output}. {tables.describe_contents(site)}", False)


def summarize(arguments: SimpleNamespace) -> None:
    if arguments.formula:
        return _summarize_regression(arguments)
    if any(picked(arguments, "trials", "zeros", "levels", "start").values()):
        raise InputError('--trials, --zeros, --levels and --start need a --formula, if only "y ~ 1".')
    with inputs.working(arguments):
        model, data = _model(arguments), _read(arguments)
        options = picked(arguments, "shuffle", "summaries", "seed", *MODEL_OPTIONS)
        name = arguments.name or arguments.output.stem
        site = imdac.summarize(data, model, name=name, blocks=inputs.blocks(arguments.blocks), **options)
    site.save(arguments.output)
    for note in site.warnings:
        _say(f"Warning: {note}")
    _say(f"Wrote {arguments.output}: {site.n:,} observations as {tables.describe_blocks(site.sizes.tolist())}", False)
    return None


def _studies(arguments: SimpleNamespace) -> list[imdac.Summaries]:
    """Read a table of published estimates. A study that lacks either number is dropped, aloud."""
    if not (arguments.estimate and arguments.error):
        raise InputError("A table of studies needs both --estimate and --error, which name its columns.")
    columns = [arguments.estimate, arguments.error]
    frame = imdac.read_frame(arguments.files, dict.fromkeys([*columns, *picked(arguments, "label").values()]))
    frame.index = (
        labels_of(frame, arguments.label) if arguments.label else [f"study {i + 1}" for i in range(len(frame))]
    )
    complete, source = frame.dropna(subset=columns), frame.attrs["imdac"]["source"]
    _say(tables.describe_source(source), arguments.json)
    studies = imdac.published(*(complete[name] for name in columns), names=complete.index)
    studies[0].warnings.extend(frame.attrs["imdac"]["warnings"])
    if dropped := len(frame) - len(complete) + source["rows_dropped"]:
        studies[0].warnings.append(f"Dropped {dropped} of the table's rows for a missing estimate or error.")
    return studies


def combine(arguments: SimpleNamespace) -> None:
    checked_level(arguments.level)
    with inputs.working(arguments):
        parts = _studies(arguments) if picked(arguments, "estimate", "error", "label") else arguments.files
        options = picked(arguments, "vary", *ENGINE_OPTIONS)
        result = imdac.combine(parts, model=inputs.model(arguments), **options)
    result_of(result).evidence.source["command"] = shlex.join(["imdac", *sys.argv[1:]])
    _present(result, arguments)


def coverage(arguments: SimpleNamespace) -> None:
    values: Any = [inputs.pairs("--at", text.split(",")) for text in arguments.at or []] or arguments.points
    options = picked(arguments, "n", "replicates", "summaries", *ENGINE_OPTIONS, *MODEL_OPTIONS)
    options |= {"levels": arguments.level} if arguments.level else {}
    options |= {"against": inputs.fixed(arguments.against, "--against")}
    with inputs.working(arguments):
        study = imdac.coverage(inputs.model(arguments), values, blocks=inputs.blocks(arguments.blocks), **options)
    if arguments.json:
        frames = {"points": study.points, "table": study.table, "undercovered": study.undercovered()}
        _print_json(arguments, {name: frame.to_dict("records") for name, frame in frames.items()})
    else:
        print(study.summary())
    for name, path in picked(arguments, "plot", "map_").items():
        study.plot(path, kind=None if name == "plot" else "map", level=(arguments.level or [0.9])[0])
        _say(f"Wrote {path}")


def audit(arguments: SimpleNamespace) -> None:
    options = picked(arguments, "n", "level", "summaries", *ENGINE_OPTIONS, *MODEL_OPTIONS)
    with inputs.working(arguments):
        found = imdac.audit(inputs.model(arguments), blocks=inputs.blocks(arguments.blocks), **options)
    if arguments.json:
        record = {"level": found.level, "lowest": found.lowest, "target": found.target, "at": found.at}
        _print_json(arguments, record | {"table": found.table.to_dict("records")})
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
    options = picked(arguments, "recipe", "resume", "overwrite", "device") | inputs.settings(arguments)
    try:
        with showing(bars=True), inputs.spread(arguments), warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
            imdac.train(model, output=output, simulations=cap, **options)
    except KeyboardInterrupt:
        _say("Interrupted. To continue, run the same command with --resume.")
        sys.exit(130)
    flags = ["--model", arguments.model, "--checkpoint"] if arguments.model else ["--model"]
    _say(f"Wrote {output}. Use it with: imdac fit FILE {shlex.join([*flags, str(output)])}", False)


def inspect(arguments: SimpleNamespace) -> None:
    with inputs.working(arguments):
        simulator = inputs.simulator(arguments.model)
        found = inspecting.inspected(
            arguments.checkpoints,
            None if isinstance(simulator, str) else simulator,
            **picked(arguments, "n", "replicates", "seed"),
        )
    if arguments.json:
        _print_json(arguments, found._asdict())
    else:
        print(inspecting.as_table(found))


def models(arguments: SimpleNamespace) -> None:
    for name in MODELS:
        summarizer = catalog.resolve(name, None, {}, in_hand=True)
        parameters = [
            name
            + (
                " in [{:g}, {:g}]".format(*feature.report(np.array(feature.bounds)))
                if math.isfinite(feature.bounds[1])
                else ""
            )
            for name, feature in summarizer.model.space.features.items()
        ]
        how = (
            "closed form"
            if isinstance(summarizer.model, ClosedForm)
            else "the likelihood"
            if summarizer.checksum is None
            else "emulator, blocks of {} to {}".format(*summarizer.block_sizes)
        ) + "; takes --formula" * (name in catalog.WITH_FORMULAS)
        print(f"{name}: {MODELS[name].description}\n    parameters: {', '.join(parameters)}\n    summaries:  {how}")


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
