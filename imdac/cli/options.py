"""The command line's options, each declared once."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Files = Annotated[
    list[str],
    Argument(
        metavar="FILE...",
        help="CSV, TSV, Excel or Parquet; - for standard input; several files or a folder for partitions.",
    ),
]
Model = Annotated[
    str, Option(metavar="NAME", help="A name from `imdac models`, a checkpoint's folder, or file.py:name.")
]
OptionalModel = Annotated[
    str | None,
    Option("--model", metavar="NAME", help="A built-in model's name, or file.py:name for your own Simulator."),
]
Checkpoint = Annotated[Path | None, Option(metavar="FOLDER", help="A checkpoint that you trained for the model.")]
Alpha = Annotated[
    float | None, Option(help="stable (0.6 to 2), stable-sv (1.2 to 2): the index. Estimated if left out.")
]
Parameterization = Annotated[
    str | None, Option(metavar="S1|S0", help="stable: the location's convention; S1 by default.")
]
Sd = Annotated[float | None, Option(help="gaussian: the known standard deviation.")]

Column = Annotated[
    list[str] | None, Option(metavar="NAME", help="The column, by name or position ('#3'). Repeat for vector data.")
]
Formula = Annotated[
    list[str] | None, Option(metavar="TEXT", help="Such as 'y ~ x'. Repeat for other parameters: 'sigma ~ x'.")
]
Ar = Annotated[int | None, Option("--ar", metavar="P", help="Let the normal scores be an AR(P) series.")]
Time = Annotated[str | None, Option(metavar="NAME", help="The column of dates or times.")]
LogReturns = Annotated[bool, Option("--log-returns", help="Fit the log returns of prices, in time order.")]
Daily = Annotated[
    str | None, Option(metavar="HOW", help="Reduce each day's rows to their median, mean, max, min or sum.")
]
Monthly = Annotated[str | None, Option(metavar="HOW", help="The same for each month.")]
Yearly = Annotated[str | None, Option(metavar="HOW", help="The same for each year.")]
Zeros = Annotated[bool, Option("--zeros", help="Add the chance of an exact zero.")]
Censored = Annotated[
    str | None,
    Option(metavar="LOW,HIGH", help="Limits, as numbers or columns; leave one empty. Or 'cells', for those like <0.5."),
]
Trials = Annotated[str | None, Option(metavar="NAME", help="binomial: the column of trials, or their number.")]
Event = Annotated[
    str | None, Option(metavar="NAME", help="A flag of the events seen. Other rows' values are censored above.")
]
Below = Annotated[
    str | None, Option(metavar="NAME", help="A flag of the rows whose true value is below the one given.")
]
Where = Annotated[
    list[str] | None, Option(metavar="CONDITION", help="Keep rows such as site=Essex or 'rain>0'. Repeatable.")
]
Missing = Annotated[list[str] | None, Option(metavar="TEXT", help="Another spelling or code for missing. Repeatable.")]
KeepCodes = Annotated[bool, Option("--keep-codes", help="Fit values such as -999 as data.")]
Covariate = Annotated[
    list[str] | None, Option(metavar="NAME", help="A column of covariates, for your own model. Repeatable.")
]
DateOrder = Annotated[str | None, Option(metavar="dmy|mdy|ymd", help="For dates that could be read either way.")]
Delimiter = Annotated[str | None, Option(metavar="CHAR", help="The cell separator; detected by default.")]
Decimal = Annotated[str | None, Option(metavar=".|,", help="The decimal mark; detected by default.")]
Encoding = Annotated[str | None, Option(metavar="NAME", help="The text encoding; detected by default.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")]

Blocks = Annotated[
    str | None, Option(metavar="B", help="A count (4), sizes (23,61,140) or both (4x50). Automatic by default.")
]
Size = Annotated[int | None, Option("--n", help="The number of observations; 200 by default.")]
Shuffle = Annotated[
    bool | None, Option(help="Shuffle rows before splitting them into blocks: the default, except for a series.")
]
Level = Annotated[float, Option(help="The confidence level.")]
Seed = Annotated[int | None, Option(help="The random seed; a fixed one by default.")]
Summaries = Annotated[
    str | None, Option(metavar="moments|draws|mle", help="How a block is reduced; by default, the best.")
]
Ranking = Annotated[str, Option(metavar="NAME", help="debiased, weighted or paper.")]
Calibration = Annotated[
    str, Option(metavar="NAME", help="supremum; or, approximate: anchor, anchors, fresh, importance.")
]
Simulations = Annotated[
    int | None, Option(help="Data sets at each anchor; or, by default, a fiftieth of those for a local null.")
]
Workers = Annotated[int | None, Option(help="Run a slow simulator in this many processes.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to spread the work over.")]

Json = Annotated[bool, Option("--json", help="Print one JSON object; everything else goes to standard error.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Write the plot (png, svg or pdf).")]
Report = Annotated[Path | None, Option(metavar="FILE.html", help="Write a self-contained report.")]
Save = Annotated[Path | None, Option(metavar="FILE", help="Save the fit, for imdac.load.")]
Csv = Annotated[Path | None, Option(metavar="FILE", help="Write the table as CSV.")]

AllColumns = Annotated[bool, Option("--all-columns", help="Fit every column of numbers, or each that --column names.")]
By = Annotated[str | None, Option(metavar="NAME", help="Fit each group of rows that share a value of this column.")]
Fix = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Hold a parameter at a known value. Repeatable.")]
Quantile = Annotated[list[float] | None, Option(metavar="P", help="Give this quantile of the law too. Repeatable.")]
Shortfall = Annotated[list[float] | None, Option(metavar="P", help="Give the mean beyond this quantile. Repeatable.")]
Exceedance = Annotated[
    list[float] | None, Option(metavar="VALUE", help="Give the chance of a larger value. Repeatable.")
]
Exponentiate = Annotated[bool, Option("--exponentiate", help="Give coefficients as ratios of odds, rates or times.")]
Mean = Annotated[bool, Option("--mean", help="Give the law's mean too.")]
At = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="A covariate's value, for those answers. Repeatable.")
]
Steps = Annotated[int | None, Option(metavar="H", help="Forecast each of the next H observations.")]
Predict = Annotated[bool, Option("--predict", help="Give an interval for the next observation.")]
Side = Annotated[str | None, Option(metavar="lower|upper", help="Predict with only this end, as for value at risk.")]
