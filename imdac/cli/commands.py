"""The subcommands' signatures. Each hands its arguments, by name, to the function of the same name in `actions`."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Annotated, Any

import typer

from imdac.cli import options as o
from imdac.runtime.version import __version__

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False, no_args_is_help=True)


def _run(name: str, arguments: dict[str, Any]) -> None:
    with reserved_output() if arguments.get("json") else nullcontext() as json_output:
        getattr(import_module("imdac.cli.actions"), name)(SimpleNamespace(**arguments, json_output=json_output))


def _setting(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="A recipe's other settings")


def _version(wanted: bool) -> None:
    if wanted:
        print(f"imdac {__version__}")
        raise typer.Exit


@app.callback()
def imdac(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """Valid intervals for models that are easy to simulate and hard to fit. Start with `imdac demo`."""


@app.command()
def demo(plot: o.Plot = Path("imdac-demo.png")) -> None:
    """Fit real data that ship with imdac, and write a plot."""
    _run("demo", locals())


@app.command()
def fit(
    files: o.Files,
    model: o.Model,
    column: o.Column = None,
    formula: o.Formula = None,
    ar: o.Ar = None,
    zeros: o.Zeros = False,
    censored: o.Censored = None,
    trials: o.Trials = None,
    event: o.Event = None,
    below: o.Below = None,
    time: o.Time = None,
    log_returns: o.LogReturns = False,
    daily: o.Daily = None,
    monthly: o.Monthly = None,
    yearly: o.Yearly = None,
    all_columns: o.AllColumns = False,
    by: o.By = None,
    level: o.Level = 0.95,
    fix: o.Fix = None,
    quantile: o.Quantile = None,
    shortfall: o.Shortfall = None,
    exceedance: o.Exceedance = None,
    mean: o.Mean = False,
    exponentiate: o.Exponentiate = False,
    predict: o.Predict = False,
    steps: o.Steps = None,
    at: o.At = None,
    side: o.Side = None,
    json: o.Json = False,
    csv: o.Csv = None,
    plot: o.Plot = None,
    report: o.Report = None,
    save: o.Save = None,
    alpha: o.Alpha = None,
    parameterization: o.Parameterization = None,
    sd: o.Sd = None,
    checkpoint: o.Checkpoint = None,
    covariate: o.Covariate = None,
    where: o.Where = None,
    missing: o.Missing = None,
    keep_codes: o.KeepCodes = False,
    date_order: o.DateOrder = None,
    delimiter: o.Delimiter = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    blocks: o.Blocks = None,
    shuffle: o.Shuffle = None,
    seed: o.Seed = None,
    summaries: o.Summaries = None,
    ranking: o.Ranking = "debiased",
    calibration: o.Calibration = "supremum",
    simulations: o.Simulations = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Fit a model to a column of a file, or by a formula to several."""
    _run("fit", locals())


@app.command()
def compare(
    files: o.Files,
    model: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Repeatable; by default, those that suit.")
    ] = None,
    column: o.Column = None,
    formula: o.Formula = None,
    trials: o.Trials = None,
    event: o.Event = None,
    below: o.Below = None,
    time: o.Time = None,
    log_returns: o.LogReturns = False,
    daily: o.Daily = None,
    monthly: o.Monthly = None,
    yearly: o.Yearly = None,
    quantile: o.Quantile = None,
    json: o.Json = False,
    csv: o.Csv = None,
    seed: o.Seed = None,
    where: o.Where = None,
    missing: o.Missing = None,
    keep_codes: o.KeepCodes = False,
    date_order: o.DateOrder = None,
    delimiter: o.Delimiter = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
) -> None:
    """Fit several models, rank them, and give the command for the best."""
    _run("compare", locals())


@app.command()
def summarize(
    files: o.Files,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The JSON file to write.")],
    model: o.Model = "g-and-k",
    name: Annotated[str, typer.Option(help="The site's name; the output's by default.")] = "",
    formula: o.Formula = None,
    trials: o.Trials = None,
    zeros: Annotated[bool, typer.Option("--zeros", help="With a formula, add the chance of an exact zero.")] = False,
    levels: Annotated[
        list[str] | None, typer.Option(metavar="NAME=A,B", help="A factor's levels, baseline first.")
    ] = None,
    start: Annotated[Path | None, typer.Option(metavar="FIT.json", help="The last round's fit, for another.")] = None,
    smallest_cell: Annotated[int, typer.Option(metavar="N", help="Refuse a cell with fewer rows; 0 for no rule.")] = 3,
    column: o.Column = None,
    time: o.Time = None,
    log_returns: o.LogReturns = False,
    daily: o.Daily = None,
    monthly: o.Monthly = None,
    yearly: o.Yearly = None,
    alpha: o.Alpha = None,
    parameterization: o.Parameterization = None,
    sd: o.Sd = None,
    checkpoint: o.Checkpoint = None,
    where: o.Where = None,
    missing: o.Missing = None,
    keep_codes: o.KeepCodes = False,
    date_order: o.DateOrder = None,
    delimiter: o.Delimiter = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    blocks: o.Blocks = None,
    shuffle: o.Shuffle = None,
    seed: o.Seed = None,
    summaries: o.Summaries = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Reduce one site's data to summaries that hold no observation."""
    _run("summarize", locals())


@app.command()
def combine(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Files from `imdac summarize`, or one table of studies.")
    ],
    vary: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A parameter that differs between the sites.")
    ] = None,
    estimate: Annotated[
        str | None, typer.Option(metavar="NAME", help="A table's column of published estimates.")
    ] = None,
    error: Annotated[str | None, typer.Option(metavar="NAME", help="Its column of standard errors.")] = None,
    label: Annotated[str | None, typer.Option(metavar="NAME", help="Its column of the studies' names.")] = None,
    exponentiate: o.Exponentiate = False,
    level: o.Level = 0.95,
    json: o.Json = False,
    plot: o.Plot = None,
    forest: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the forest plot.")] = None,
    report: o.Report = None,
    save: o.Save = None,
    model: o.OptionalModel = None,
    checkpoint: o.Checkpoint = None,
    seed: o.Seed = None,
    ranking: o.Ranking = "debiased",
    calibration: o.Calibration = "supremum",
    simulations: o.Simulations = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Fit from sites' summaries, or from a table of published estimates."""
    _run("combine", locals())


@app.command()
def coverage(
    model: o.Model,
    at: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE,...", help="True values. Repeatable.")] = None,
    points: Annotated[int, typer.Option(help="Without --at, how many values to spread over the ranges.")] = 30,
    blocks: o.Blocks = None,
    n: Annotated[list[int] | None, typer.Option("--n", help="The number of observations. Repeatable.")] = None,
    against: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="Add the power of this test.")] = None,
    level: Annotated[
        list[float] | None, typer.Option(help="Repeatable; 0.5, 0.8, 0.9, 0.95 and 0.99 by default.")
    ] = None,
    replicates: Annotated[int, typer.Option(help="Data sets at each value.")] = 1000,
    json: o.Json = False,
    plot: o.Plot = None,
    map_: Annotated[Path | None, typer.Option("--map", metavar="FILE", help="Write the map of coverage.")] = None,
    alpha: o.Alpha = None,
    parameterization: o.Parameterization = None,
    sd: o.Sd = None,
    checkpoint: o.Checkpoint = None,
    seed: o.Seed = None,
    summaries: o.Summaries = None,
    ranking: o.Ranking = "debiased",
    calibration: o.Calibration = "supremum",
    simulations: o.Simulations = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Measure coverage, length and power by simulation."""
    _run("coverage", locals())


@app.command()
def audit(
    model: o.Model,
    n: o.Size = None,
    blocks: o.Blocks = None,
    level: o.Level = 0.9,
    json: o.Json = False,
    plot: o.Plot = None,
    alpha: o.Alpha = None,
    parameterization: o.Parameterization = None,
    sd: o.Sd = None,
    checkpoint: o.Checkpoint = None,
    seed: o.Seed = None,
    summaries: o.Summaries = None,
    ranking: o.Ranking = "debiased",
    calibration: o.Calibration = "supremum",
    simulations: o.Simulations = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Search a model's ranges for the lowest coverage."""
    _run("audit", locals())


@app.command()
def train(
    recipe: Annotated[Path | None, typer.Argument(help="A TOML file of settings.")] = None,
    model: o.OptionalModel = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FOLDER", help="By default, runs/NAME.")
    ] = None,
    kind: Annotated[
        str | None, typer.Option(metavar="block|likelihood", help="A likelihood takes formulas, and data of any size.")
    ] = None,
    n: Annotated[int | None, typer.Option("--n", help="Serve data of just this size; 1 for one vector.")] = None,
    simulations: Annotated[
        str | None, typer.Option(metavar="COUNT|FILE.npz", help="A cap on the simulator's runs, or a table of runs.")
    ] = None,
    data: Annotated[str | None, typer.Option(metavar="NAME", help="The table's array of data sets.")] = None,
    series: Annotated[bool, typer.Option("--series", help="The table's data sets are time series.")] = False,
    minutes: Annotated[float | None, typer.Option(help="The budget; 5 by default.")] = None,
    steps: Annotated[int | None, typer.Option(help="A budget in steps, which is reproducible.")] = None,
    seed: o.Seed = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue an unfinished run.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace what the folder holds.")] = False,
    device: Annotated[str | None, typer.Option(help="cpu, gpu, or one of several such as gpu:1.")] = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    batch_size: Annotated[int | None, _setting("Simulations in each step.")] = None,
    learning_rate: Annotated[float | None, _setting("The highest of its schedule.")] = None,
    block_sizes: Annotated[str | None, _setting("The least and the largest.", "A,B")] = None,
    width: Annotated[int | None, _setting("Of the main network's layers.")] = None,
    depth: Annotated[int | None, _setting("The number of those layers.")] = None,
    point_widths: Annotated[str | None, _setting("Of the layers for each observation.", "A,B")] = None,
    summaries: Annotated[int | None, _setting("The number of learned summaries.")] = None,
    coupling_layers: Annotated[int | None, _setting("Of the flow.")] = None,
    flow_widths: Annotated[str | None, _setting("Of each coupling layer's network.", "A,B")] = None,
    flow_share: Annotated[float | None, _setting("Of each batch, for the flow.")] = None,
    combiner_steps: Annotated[int | None, _setting("The combiner's own budget.")] = None,
    combiner_width: Annotated[int | None, _setting("Of the combiner's layers.")] = None,
    components: Annotated[int | None, _setting("Of a likelihood's mixture.")] = None,
    modes: Annotated[int | None, _setting("The most Gaussians for a block.")] = None,
    null_simulations: Annotated[int | None, _setting("For the whole-range null.")] = None,
    option: Annotated[list[str] | None, _setting("An option of a built-in model.", "NAME=VALUE")] = None,
) -> None:
    """Train an emulator for a built-in model or your own."""
    _run("train", locals())


@app.command()
def inspect(
    checkpoints: Annotated[list[Path], typer.Argument(metavar="CHECKPOINT...", help="Folders from `imdac train`.")],
    model: o.OptionalModel = None,
    n: o.Size = None,
    replicates: Annotated[int, typer.Option(help="Data sets at each true value.")] = 400,
    seed: o.Seed = None,
    json: o.Json = False,
) -> None:
    """Set checkpoints of one model side by side, measured on the same simulated data."""
    _run("inspect", locals())


@app.command()
def models() -> None:
    """List the built-in models, their parameters and ranges."""
    _run("models", {})


@contextmanager
def reserved_output() -> Iterator[IO[str]]:
    """Yield standard output, and send whatever else is printed to standard error.

    Libraries, compiled simulators and worker processes write to the file descriptor itself, so that moves too.
    """
    own, taken_over = sys.stdout, sys.stdout is not sys.__stdout__
    with redirect_stdout(sys.stderr):
        if taken_over:  # by a caller in this process
            yield own
            return
        own.flush()
        with open(os.dup(own.fileno()), "w", encoding="utf-8") as reserved:
            os.dup2(sys.stderr.fileno(), own.fileno())
            yield reserved  # it is not put back, since C's buffers are flushed only as the process ends
