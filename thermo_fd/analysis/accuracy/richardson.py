"""Richardson's estimate of a run's error, from its values at two or three resolutions.

The theory's order holds only for smooth solutions, and no list of exceptions is ever whole. So it is observed, for
each number by itself: a corner may set the error of the steady state, while a smooth front sets the larger one before.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# Richardson's estimate is the error itself in the limit. This margin is for runs that are not there yet.
SAFETY = 1.6
# That of a checkerboard whose two materials differ a hundredfold.
LEAST_ORDER = 0.25
# That of a jump, of a crack and of a change of wall condition.
ROUGH_ORDER = 1.0
# An order under the rough one needs a witness: the largest gaps, or most of this many numbers on either side.
_NEIGHBOURS = 10


def _running_median(numbers: np.ndarray) -> np.ndarray:
    windows = sliding_window_view(np.pad(numbers, _NEIGHBOURS, "symmetric"), 2 * _NEIGHBOURS + 1)
    return np.sort(windows, axis=1)[:, _NEIGHBOURS]


def _order(fine_gap: np.ndarray, coarse_gap: np.ndarray, ratios: Sequence[float]) -> np.ndarray:
    """Gaps of opposite signs show only that the runs are not yet in the limit."""
    fine, coarse = map(math.log, ratios)
    growth = coarse_gap / fine_gap * fine / coarse
    return np.where(growth > 0, np.log(growth) / ((fine + coarse) / 2), ROUGH_ORDER)


def _observed_orders(fine_gap: np.ndarray, coarse_gap: np.ndarray, ratios: Sequence[float]) -> np.ndarray:
    """Not a number where the gaps show none. Where a gap passes through zero in time, it shows any order by chance."""
    orders, shown = np.full(len(fine_gap), np.nan), np.isfinite(coarse_gap / fine_gap)
    if shown.any():
        each = _order(fine_gap[shown], coarse_gap[shown], ratios)
        overall = _order(np.abs(fine_gap[shown]).max(), np.abs(coarse_gap[shown]).max(), ratios)
        orders[shown] = np.maximum(each, np.minimum(_running_median(each), min(float(overall), ROUGH_ORDER)))
    return orders


@np.errstate(invalid="ignore", divide="ignore", over="ignore")  # a quantity may be undefined at some times
def estimate(
    own: np.ndarray, runs: Sequence[np.ndarray], ratios: Sequence[float], theory: float, assumed: float
) -> np.ndarray:
    """The error of `own`, which is one of the `runs`. They go from fine to coarse, with these `ratios` between them.

    An order above the `theory` is not trusted. The `assumed` one is for where none can be observed.
    """
    gap, orders = runs[0] - runs[1], np.full(len(own), np.nan)
    if len(runs) > 2:
        orders = _observed_orders(gap, runs[1] - runs[2], ratios)
    orders = np.clip(np.where(np.isnan(orders), assumed, orders), LEAST_ORDER, theory)
    return SAFETY * (np.abs(own - runs[0]) + np.abs(gap) / (ratios[0] ** orders - 1))
