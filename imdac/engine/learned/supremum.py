"""The default calibration: the supremum over the nuisance of a learned null distribution, as in equation (12).

A value is accepted if the test statistic passes at any value of the nuisance. So its critical distance is the largest
that any nuisance value allows.
"""

import copy
import math
from collections.abc import Callable
from itertools import combinations, product

import numpy as np

from emulators.arrays import Array
from emulators.models.model import Model
from emulators.networks.learned_null import TAILS, TYPICAL, LearnedNull, MonteCarloNull, Null, axes_of
from imdac.engine.calibration import ByTarget, Calibration, NullDistribution
from imdac.engine.learned.margin import margin_at, raised_quantiles
from imdac.engine.learned.quantiles import Quantiles, locate
from imdac.engine.learned.statistic import distance_of, penalty, where_learned
from imdac.engine.ranking.contract import Ranking, rank_alike
from imdac.engine.ranking.targets import Profile, Target, column_slices, standard_targets

FINE_STEPS, COARSE_STEPS = np.array([-3.5, -2.2, -1.4, -0.7, 0, 0.7, 1.4, 2.2, 3.5]), np.array([-3, -1.3, 1.3, 3])
FEW_NUISANCES = 3
"""The supremum is sought at these standard errors along each nuisance coordinate: on a fine grid of each pair, if they
are this few, and otherwise one at a time."""
NEAR_KNOTS = np.array([-6, -4, -3, -2.3, -1.7, -1.1, -0.4, 0.4, 1.1, 1.7, 2.3, 3, 4, 6])
FAR_KNOTS = 7
"""A parameter's own null is read at these standard errors from its estimate, and at so many places across its box. It
is linear in between, which gives the confidence set in closed form."""
ROWS_PER_PASS = 1000
"""Bounds the memory that the search takes."""


def critical_distances(
    null: LearnedNull, columns: slice, target: Target, ranking: Ranking, pinned: Array, search: bool
) -> Array:
    """Return the largest distances (r, v, columns, tails) that are accepted at each of TAILS.

    `pinned` (r, v, k) holds values of the coordinates that the hypothesis fixes; k may be 0. Without the `search`,
    only the estimated nuisance is tried, which gives a lower bound.
    """
    axes, (r, v) = axes_of(null.box), pinned.shape[:2]
    nuisance = ~np.isin(axes, target.pinned)
    estimate, errors = (np.repeat(array[:, axes], v, axis=0) for array in (ranking.estimate, ranking.errors))
    centre = where_learned(target.space, null.box, estimate)
    centre[:, np.searchsorted(axes, target.pinned)] = pinned.reshape(r * v, -1)

    def allowed_at(values: Array) -> Array:
        """Return the quantiles less the penalty (s, r v, columns, tails) at values (s, r v, a)."""
        values = where_learned(target.space, null.box, values)
        penalties = penalty((values - estimate) / errors, nuisance, null.penalty).astype(np.float32)
        return raised_quantiles(null, target, values, columns) - penalties[..., None, None]

    # Climb by the 90% point, and keep the best that each tail meets on the way.
    place, best = centre, allowed_at(centre[None])[0]
    height = best[..., TYPICAL].mean(axis=-1)
    for moved, steps in _moves(np.flatnonzero(nuisance).tolist()) if search else []:
        trials = np.repeat(place[None], len(steps), axis=0)
        trials[..., moved] = centre[:, moved] + errors[:, moved] * steps[:, None]
        allowed = allowed_at(trials)
        heights = np.vstack([height, allowed[..., TYPICAL].mean(axis=-1)])
        place = np.concatenate([place[None], trials])[heights.argmax(axis=0), np.arange(r * v)]
        height, best = heights.max(axis=0), np.maximum(best, allowed.max(axis=0))

    distances = distance_of(best + null.centring(centre, columns=columns)[..., -1:], null.units[columns, None])
    return distances.reshape(r, v, *distances.shape[1:])


def _moves(nuisance: list[int]) -> list[tuple[list[int], Array]]:
    """Return the search's moves in turn: the k axes that each changes, and its steps (s, k) in standard errors."""
    if len(nuisance) > FEW_NUISANCES:
        return [([axis], COARSE_STEPS[:, None]) for axis in nuisance]
    together = min(len(nuisance), 2)
    grid = np.array(list(product(FINE_STEPS, repeat=together)))
    return [(list(moved), grid) for moved in combinations(nuisance, together) if moved]


class Supremum(Calibration):
    """One `standard` null serves all the standard targets. `learn` gives that of any other, when it is first asked."""

    linearizes = False

    def __init__(self, model: Model, resolution: float, standard: Null, learn: Callable[[Target], Null]) -> None:
        self.resolution, self.standard, self.others = resolution, standard, ByTarget(learn)
        self._targets = standard_targets(model)
        self._columns = dict(zip((target.key for target in self._targets), column_slices(self._targets)))
        self._search = True
        self._latest: tuple[Ranking | None, dict[str | Target, NullDistribution]] = (None, {})

    def holds(self, key: str | None) -> bool:
        """Whether the null of the target with this key has been learned."""
        return key in self._columns or key in self.others.named

    def lower_bound(self) -> Calibration:
        quick = copy.copy(self)
        vars(quick).update(_search=False, _latest=(None, {}))
        return quick

    def typical_margin(self, ranking: Ranking) -> float:
        """Return the standard targets' mean margin at the first data set's estimate."""
        null, target = self.standard, self._targets[-1]
        if isinstance(null, MonteCarloNull):
            return 0.0
        values = where_learned(target.space, null.box, ranking.estimate[:1, axes_of(null.box)])
        return float(np.mean(margin_at(null, target, values, slice(None))))

    def null(self, target: Target, ranking: Ranking) -> NullDistribution:
        latest = self._latest  # many questions are asked of the same data, so remember the last data's answers
        if latest[0] is not ranking:
            latest = self._latest = (ranking, {})
        found, key = latest[1], target.key or target
        if key not in found and target.pinned:
            knots = self._knots(target, ranking)
            found[key] = self._quantiles(target, ranking, knots[..., None], knots)
        elif key not in found:
            times = np.linspace(0, 1, target.n_columns)[None] if target.n_columns > 1 else None
            found[key] = self._quantiles(target, ranking, np.zeros((len(ranking.estimate), 1, 0)), times)
        return found[key]

    def probability(self, profile: Profile, ranking: Ranking, values: Array) -> Array:
        null: NullDistribution
        if profile.pinned and profile.degrees > 1:  # knots serve one feature, so read the null at each value itself
            is_pinned = [feature.coordinate in profile.pinned for feature in profile.features]
            null = self._quantiles(profile, ranking, values[..., is_pinned], None)
        elif profile.pinned and values.shape[1] == 1 and len(values) > 1:  # in a study, two knots serve each value
            knots = self._knots(profile, ranking)
            knots = np.take_along_axis(knots, locate(knots, values[..., 0])[0] + [0, 1], axis=1)
            null = self._quantiles(profile, ranking, knots[..., None], knots)
        else:
            null = self.null(profile, ranking)
        return null.contour(ranking.distance(profile, values), values[..., 0])

    def _find(self, target: Target, ranking: Ranking) -> tuple[Null, slice]:
        """Return a target's null and its columns there. A function that ranks as a parameter does shares that one's."""
        key = target.key
        if isinstance(target, Profile) and not target.linearize and key not in self.others.named:
            unpinned = [each for each in self._targets if isinstance(each, Profile) and not each.pinned]
            key = next((each.key for each in unpinned if each.degrees == 1 and rank_alike(each, target, ranking)), None)
        if key in self._columns:
            return self.standard, self._columns[key]
        return self.others[target], slice(None)

    def _knots(self, target: Target, ranking: Ranking) -> Array:
        """Return the values (r, K) of the one pinned coordinate at which the null is read."""
        null, pinned = self._find(target, ranking)[0], list(target.pinned)
        assert isinstance(null, LearnedNull)
        low, high = null.box[:, pinned[0]]
        count = max(FAR_KNOTS, 3 * 2**null.quantiles.octaves + 1)  # six to a period of the finest wave
        near = ranking.estimate[:, pinned] + ranking.errors[:, pinned] * NEAR_KNOTS
        far = np.tile(np.linspace(low, high, count), (len(near), 1))
        return np.sort(np.hstack([np.clip(near, low, high), far]), axis=1)

    def _quantiles(self, target: Target, ranking: Ranking, pinned: Array, knots: Array | None) -> Quantiles:
        """Return the null distribution at values (r, v, k) of the pinned coordinates, or along a curve's columns."""
        null, columns = self._find(target, ranking)
        if isinstance(null, MonteCarloNull):
            return Quantiles.completed(null.quantiles[None, columns], null.tails, target.degrees, knots)
        passes = min(len(pinned), 1 + math.prod(pinned.shape[:2]) // ROWS_PER_PASS)
        parts = [
            critical_distances(null, columns, target, ranking.take(rows), pinned[rows], self._search)
            for rows in np.array_split(np.arange(len(pinned)), passes)
        ]
        distances = np.concatenate(parts).reshape(len(pinned), -1, len(TAILS))
        return Quantiles.completed(distances, TAILS, target.degrees, knots)
