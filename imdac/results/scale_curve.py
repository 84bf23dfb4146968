"""Intervals, a band and contours for a scale that varies in time. Each is ranked on the log scale."""

from typing import TYPE_CHECKING, Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.models.model import Model
from emulators.models.protocols import VaryingScale
from imdac.columns.times import checked_time, positions
from imdac.engine.calibration import Calibration
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.targets import ScaleCurve

if TYPE_CHECKING:
    import pandas


def _log_scale(curve: ScaleCurve, ranking: Ranking, position: Array) -> tuple[Array, Array]:
    """Return the log scale's estimates and standard errors (r, s) at positions (s,)."""
    return ranking.estimate @ curve.weights(position).T, curve.standard_errors(ranking.covariance, position)


def log_intervals(
    model: Model, ranking: Ranking, calibration: Calibration, position: Array, level: float, band: bool
) -> Array:
    """Return the log scale's estimate, low and high ends (3, r, s) at positions (s,) in the time span."""
    target = ScaleCurve(model, band)
    estimate, spread = _log_scale(target, ranking, position)
    null = calibration.null(target, ranking)
    critical = null.critical(calibration.require_level(level))
    if null.knots is not None:
        critical = np.array([np.interp(position, null.knots[0], row) for row in critical])
    return np.array([estimate, estimate - critical * spread, estimate + critical * spread])


def log_contour(model: Model, ranking: Ranking, calibration: Calibration, position: Array, log_scale: Array) -> Array:
    """Return the contour (r, s) of log scales (s,), each at its own position (s,)."""
    target = ScaleCurve(model, False)
    distinct, which = np.unique(position, return_inverse=True)
    estimate, spread = (array[:, which] for array in _log_scale(target, ranking, distinct))
    return calibration.null(target, ranking).contour(
        np.abs(estimate - log_scale) / spread, np.broadcast_to(position, spread.shape)
    )


class Curve:
    """One fit's scale curve, in the user's times."""

    def __init__(
        self, model: Model, ranking: Ranking, calibration: Calibration, time: Array | None, zone: str | None
    ) -> None:
        if not isinstance(model, VaryingScale):
            raise InputError(f"The {model.name} model has no scale curve. Use the spline-g-and-k model, with time=.")
        self._fit, self._observed = (model, ranking, calibration), np.unique(np.asarray(time))
        self._zone = zone

    def _times(self, time: Any) -> tuple[Array, Array]:
        times = (
            self._observed if time is None else checked_time(time if np.ndim(time) else [time]).on_clock_of(self._zone)
        )
        if (
            times.dtype.kind != self._observed.dtype.kind
            or not ((self._observed[0] <= times) & (times <= self._observed[-1])).all()
        ):
            raise InputError(f"Times must lie from {self._observed[0]} to {self._observed[-1]}, as the data do.")
        return times, positions(times, self._observed)

    def table(self, level: float, band: bool = False, time: Any = None) -> "pandas.DataFrame":
        """Return time, estimate, low and high."""
        import pandas

        times, position = self._times(time)
        estimate, low, high = np.exp(log_intervals(*self._fit, position, level, band)[:, 0])
        return pandas.DataFrame({"time": times, "estimate": estimate, "low": low, "high": high})

    def contour(self, values: Array, time: Any = None) -> Array:
        """Return the contour (times, v)."""
        position = self._times(time)[1]
        if values.ndim > 2 or (values.ndim == 2 and len(values) not in (1, len(position))):
            raise InputError(f"Expected values of shape (v,) or ({len(position)}, v), and got {values.shape}.")
        where, values = np.broadcast_arrays(position[:, None], values)
        contour = log_contour(*self._fit, where.ravel(), np.log(np.maximum(values, 1e-300)).ravel())
        return np.where(values > 0, contour.reshape(values.shape), 0)
