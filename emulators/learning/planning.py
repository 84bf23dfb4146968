"""From the arguments of `imdac.train` to a model and a recipe."""

from pathlib import Path
from typing import Any

from emulators import families
from emulators.atomic import PathLike
from emulators.densities.emulator import KIND, require_kind
from emulators.densities.support import refusal
from emulators.errors import InputError, require_count
from emulators.learning.recipe import Recipe, make_recipe, read_settings
from emulators.learning.run_state import RunState
from emulators.learning.sources import DENSITY_SHARES, SHARES
from emulators.likelihood.model import FamilyModel
from emulators.models.closed_form import ClosedForm
from emulators.models.model import Model
from emulators.models.protocols import VaryingScale
from emulators.networks import modes
from emulators.networks.vector_encoding import FEWEST_FOR_A_SET
from emulators.simulators.simulator import Simulator
from emulators.simulators.table import Runs, Simulations

DEFAULT_MINUTES = 5.0
SERIES_SETTINGS = {"block_sizes": (50, 500), "point_widths": (24,), "batch_size": 256}
"""A series needs longer blocks, so fewer of them make a batch. One layer suffices for points that know their past."""
KEPT_SETTINGS = {"batch_size": 256, "width": 64, "depth": 2, "learning_rate": 0.005}
"""A fixed number of runs is soon learned by heart, so it gets a smaller network and shorter steps."""
DENSITY_SETTINGS = {"batch_size": 128, "width": 48, "combiner_steps": 0}
RUN_LENGTH = 48
"""A likelihood is trained on so many observations at each parameter value, unless `n` says otherwise."""
MOST_MODES, MODES_OUTPUTS = 16, 600
"""A user's model is also given so many Gaussians, or as many as have so many outputs. They are kept if they help."""
MOST_EPOCHS, FEWEST_STEPS = 60, 1000
"""The budget on a fixed number of runs. Held-out ones usually stop it sooner."""


def chosen_settings(
    folder: Path | None,
    resume: bool,
    recipe: PathLike | None,
    minutes: float | None,
    steps: int | None,
    settings: dict[str, Any],
) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """Return the settings that were asked for, and the description of the model of any run that resumes."""
    chosen: dict[str, Any] = {}
    described = None
    if resume and folder is not None:
        chosen = RunState.load(folder).run
        described = chosen.pop("simulator")["model"]
        chosen.setdefault("modes", 1)  # an older run had no such head
    chosen |= ({} if recipe is None else read_settings(recipe)) | settings
    if minutes is not None or steps is not None:
        if chosen.get("steps") != steps and "combiner_steps" not in settings and not resume:
            chosen.pop("combiner_steps", None)
        chosen |= {"minutes": minutes, "steps": steps}
    return chosen, described


def model_for(
    model: Simulator | Simulations | str | None, chosen: dict[str, Any], described: dict[str, Any] | None
) -> tuple[Model, Runs | None]:
    """Return the model as it will be trained and, for a table, its runs."""
    n, cap = chosen.get("n"), chosen.get("simulations")
    n = n if n is None else require_count("n", n, 1)
    require_kind(chosen.get("kind", "block"))
    if chosen.get("kind") == KIND:
        return _for_density(model, chosen, described), None
    if isinstance(model, Simulations):
        built, runs = model.model_and_runs(n)
        return built, runs.take(slice(cap if cap is None else require_count("simulations", cap, 1)))
    if cap is not None and n is None:
        raise InputError("simulations= needs n=, the size of your data: a fixed number of runs serves one size.")
    if isinstance(model, Simulator):
        return model.for_training(n, cap is not None), None
    if model is None and not chosen.get("model"):
        raise InputError("Say what to train: a Simulator, Simulations, a built-in model's name (--model), or a recipe.")
    if cap is not None:
        raise InputError("simulations= is for a Simulator of your own. The built-in ones are quick, and need no cap.")
    if described and described["built_in"] and model in (None, described["name"]):
        return families.rebuild(described["name"], described["options"]), None
    named = families.build(model or chosen["model"], chosen.get("options", {}))
    if isinstance(named, ClosedForm):
        raise InputError(f"The {named.name} model has closed-form summaries and needs no training.")
    if isinstance(named, FamilyModel):
        raise InputError(f"The {named.name} model has an exact likelihood and needs no training.")
    if n is not None:
        require_count("n", n, max(named.min_observations, FEWEST_FOR_A_SET))
    return named, None


def _for_density(
    model: Simulator | Simulations | str | None, chosen: dict[str, Any], described: dict[str, Any] | None
) -> Model:
    if isinstance(model, Simulations):
        raise refusal("a table", "its fits are calibrated by running the simulator")
    capped = chosen.get("simulations") is not None
    length = require_count("n", chosen.get("n") or RUN_LENGTH, 1)
    found, _ = model_for(model, chosen | {"kind": "block", "n": length if capped else None}, described)
    obstacles = {
        "it is a series": found.series,
        "it has covariates of its own, which a formula would replace": found.covariates is not None
        or isinstance(found, VaryingScale),
        "it has a constraint": found.space.constraint is not None,
        "it has no parameter but a location and a scale": not found.space.ranges,
    }
    for obstacle in (text for text, met in obstacles.items() if met):
        raise refusal(found.name, obstacle)
    if isinstance(found, Simulator) and found.runner.vectorized and capped:  # its runs are short, so a call takes many
        found.runner.rows_per_call = DENSITY_SETTINGS["batch_size"]
    return found


def runs_allowed(plan: Recipe) -> int:
    """Return the cap on runs. That of a likelihood counts observations, unless `n` gives the length of a run."""
    return (plan.simulations or 0) // (1 if plan.n else plan.block_sizes[0])


def plan_for(model: Model, chosen: dict[str, Any], runs: Runs | None, vectors: bool) -> Recipe:
    """Fill in the settings that suit the model. Only a run of it can tell whether it gives `vectors`."""
    usual: dict[str, Any] = {}
    if model.covariates is not None or isinstance(model, VaryingScale) or vectors:
        usual["point_widths"] = (24, 12)
    usual |= SERIES_SETTINGS if model.series else {}
    usual |= KEPT_SETTINGS if model.most_runs else {}
    if isinstance(model, Simulator) and not model.most_runs:
        usual["modes"] = min(MOST_MODES, MODES_OUTPUTS // modes.head_width(1, model.space.n_parameters))
    elif model.most_runs and chosen.get("modes", 1) != 1:
        raise InputError("modes= needs a simulator with no cap: a fixed number of runs is ranked by one Gaussian.")
    density = chosen.get("kind") == KIND
    usual = DENSITY_SETTINGS | {"block_sizes": (RUN_LENGTH, RUN_LENGTH)} if density else usual
    chosen = usual | chosen | {"model": model.name}
    if model.size and not density:
        chosen |= {"n": model.size, "combiner_steps": 0}
    if runs is not None:
        chosen["simulations"] = len(runs.data)
    if chosen.get("steps") is None and chosen.get("minutes") is None:
        chosen["minutes"] = DEFAULT_MINUTES
        if model.most_runs:  # a budget in steps gives the same weights however the runs were spread
            recipe = make_recipe(chosen)
            per_epoch = (DENSITY_SHARES if density else SHARES)["training"] * runs_allowed(recipe) / recipe.batch_size
            chosen |= {"minutes": None, "steps": max(round(MOST_EPOCHS * per_epoch), FEWEST_STEPS)}
    return make_recipe(chosen)
