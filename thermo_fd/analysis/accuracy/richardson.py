"""Richardson's estimate of a run's error, from its values at two or three resolutions.

The theory's order holds only for smooth solutions, and no list of exceptions is ever whole. So it is observed, for
each number by itself: a corner may set the error of the steady state, while a smooth front sets the larger one before.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# Richardson's estimate is the error itself in the limit. This margin is for runs that are not there yet.
SAFETY = 1.6
# The same for the move to a run that resolves the data, which is nearer the error itself.
_DATA_SAFETY = 1.4
# That of a checkerboard whose two materials differ a hundredfold.
LEAST_ORDER = 0.25
# That of a jump, of a crack and of a change of wall condition.
ROUGH_ORDER = 1.0
# An order under the rough one needs a witness: the largest gaps, or most of this many numbers on either side.
_NEIGHBOURS = 10


def _running_median(numbers: np.ndarray) -> np.ndarray:
    windows = sliding_window_view(np.pad(numbers, _NEIGHBOURS, "symmetric"), 2 * _NEIGHBOURS + 1)
    return np.sort(windows, axis=1)[:, _NEIGHBOURS]


def order_of(fine_gap: np.ndarray, coarse_gap: np.ndarray, ratios: Sequence[float] = (2, 2)) -> np.ndarray:
    """The observed order. Gaps of opposite signs show only that the runs are not yet in the limit."""
    fine, coarse = map(math.log, ratios)
    growth = coarse_gap / fine_gap * fine / coarse
    return np.where(growth > 0, np.log(growth) / ((fine + coarse) / 2), ROUGH_ORDER)


def _observed_orders(fine_gap: np.ndarray, coarse_gap: np.ndarray, ratios: Sequence[float]) -> np.ndarray:
    """Not a number where the gaps show none. Where a gap passes through zero in time, it shows any order by chance."""
    orders, shown = np.full(len(fine_gap), np.nan), np.isfinite(coarse_gap / fine_gap)
    if shown.any():
        each = order_of(fine_gap[shown], coarse_gap[shown], ratios)
        overall = order_of(np.abs(fine_gap[shown]).max(), np.abs(coarse_gap[shown]).max(), ratios)
        orders[shown] = np.maximum(each, np.minimum(_running_median(each), min(float(overall), ROUGH_ORDER)))
    return orders


def usable_order(observed: Any, theory: float, assumed: float) -> Any:
    """An order above the `theory` is not trusted. The `assumed` one is for where none was observed: None or NaN."""
    orders = np.asarray(observed, dtype=float)
    return np.clip(np.where(np.isnan(orders), assumed, orders), LEAST_ORDER, theory)[()]


def remainder(gap: Any, order: Any, ratio: float = 2) -> Any:
    """The error of the finer of two runs: the gaps of all further refinements form a geometric series."""
    return gap / (ratio**order - 1)


def with_data_error(error: np.ndarray, move: np.ndarray) -> np.ndarray:
    """An estimate joined by the `move` to a run that resolves the data.

    They overlap where the coarser runs see the data too. Their root sum of squares does not count that twice, and it
    still covers their sum, since 1 / SAFETY² + 1 / _DATA_SAFETY² < 1.
    """
    return np.hypot(error, _DATA_SAFETY * move)


@np.errstate(invalid="ignore", divide="ignore", over="ignore")  # a quantity may be undefined at some times
def estimate(
    own: np.ndarray, runs: Sequence[np.ndarray], ratios: Sequence[float], theory: float, assumed: float
) -> np.ndarray:
    """The error of `own`, which is one of the `runs`. They go from fine to coarse, with these `ratios`."""
    gap, orders = runs[0] - runs[1], np.full(len(own), np.nan)
    if len(runs) > 2:
        orders = _observed_orders(gap, runs[1] - runs[2], ratios)
    rest = remainder(np.abs(gap), usable_order(orders, theory, assumed), ratios[0])
    return SAFETY * (np.abs(own - runs[0]) + rest)
