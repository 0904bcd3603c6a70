"""95% intervals in the variables that were searched. Where the misfit is not quadratic, from its profile."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

from thermo_fd.analysis.estimation.campaign.blocks import Blocks
from thermo_fd.analysis.estimation.covariance import Uncertainty
from thermo_fd.errors import ComputationError, InputError

# The root of the misfit's rise may differ by this share from the quadratic's.
QUADRATIC_WITHIN = 0.08
# A profile's end is found to this share, as each try is a fit.
PROFILE_WITHIN = 0.02
# Ends that are further than this share from the quadratic ones show that a normal distribution would mislead.
_FAR_FROM_NORMAL = 0.5
# The same if, at an end, the rise is this much more than it is once the other variables are fitted again.
_BENT = 0.1
# A flat ridge that ends in a steep wall takes most of these.
_MOST_PROFILE_POINTS = 24
# Two points of a profile whose distances are within this ratio should not differ by so much in their rise.
_CLOSED = 0.9
_CLIFF = 0.7
# Along a profile, in the scaled variables. A longer one may leave what can be solved.
LONGEST_FIRST_STEP = 1.5
# How far to look where there is no bound, in the scaled variables.
FARTHEST = 1000.0
# A variable is idle where a unit move changes the residuals by under this share of what ends an interval.
_IDLE = 0.2
# So many values of an idle variable are tried, across its bounds.
_VALUES_SCANNED = 9
# Only so many idle variables are tried at one point of a profile, as each costs that many solves.
_MOST_IDLE_TRIED = 9


class Problem(Protocol):
    """A misfit, or a part of one."""

    bounds: tuple[np.ndarray, ...]

    def residuals(self, z: np.ndarray, /, taped: bool = True) -> np.ndarray: ...

    def blocks(self, z: np.ndarray, /) -> Blocks: ...


class Curvature(NamedTuple):
    """A problem at its minimum. An interval ends where the sum of squares has risen by (factor × deviation)²."""

    ssr: float
    deviation: float
    factors: np.ndarray
    inverse: np.ndarray
    unseen: np.ndarray
    blocks: Blocks

    @classmethod
    def of(cls, found: Uncertainty) -> Curvature:
        return cls(
            ssr=found.ssr,
            deviation=math.sqrt(found.variance),
            factors=found.coverage_factors(np.eye(len(found.inverse))),
            inverse=found.inverse,
            unseen=found.unseen,
            blocks=found.blocks,
        )

    def within(self, columns: np.ndarray, blocks: Blocks) -> Curvature:
        inverse = self.inverse[np.ix_(columns, columns)]
        return self._replace(factors=self.factors[columns], inverse=inverse, unseen=self.unseen[columns], blocks=blocks)


class End(NamedTuple):
    """`limited` is false if the data allow every value up to the bound, which `z` then is.

    `point` has all the variables there, or as far out as the profile was followed.
    """

    z: float
    limited: bool
    profiled: bool
    point: np.ndarray


class Interval(NamedTuple):
    """It is `skewed` if an end is far from the quadratic one. A ridge that bends is far from normal too."""

    lower: End
    upper: End
    far_from_normal: bool
    skewed: bool = False

    def with_points(self, change: Callable[[np.ndarray], np.ndarray]) -> Interval:
        lower, upper = (end._replace(point=change(end.point)) for end in (self.lower, self.upper))
        return self._replace(lower=lower, upper=upper)


class Profiles:
    """`misfit` may be a cheaper one, if it gives the same residuals at the minimum `z`."""

    def __init__(self, misfit: Problem, z: np.ndarray, curvature: Curvature) -> None:
        self._misfit, self._z, self._curvature, self._target = misfit, z, curvature, math.nan

    def _rise(self, residual: np.ndarray) -> float:
        """The root of the rise of the sum of squares, over that which ends the interval."""
        return math.sqrt(max(0.0, residual @ residual - self._curvature.ssr)) / self._target

    def _residuals(self, z: np.ndarray, taped: bool = True) -> np.ndarray:
        try:
            return self._misfit.residuals(z, taped)
        except (ComputationError, InputError):
            return np.full(sum(map(len, self._curvature.blocks.parts)), np.inf)

    def _rises_at(self, entry: int, point: np.ndarray) -> tuple[float, float]:
        """By one solve: the rise there, and with the other variables fitted again as far as the linear model goes."""
        lower, upper = self._misfit.bounds
        if (
            (point < lower).any()
            or (point > upper).any()
            or not np.isfinite(residual := self._residuals(point, False)).all()
        ):
            return math.inf, math.inf
        blocks = self._curvature.blocks
        others, residual = np.delete(blocks.condensed(residual), entry, axis=1), blocks.short(residual)
        left = residual - others @ np.linalg.lstsq(others, residual, rcond=1e-9)[0]
        return self._rise(residual), self._rise(left)

    def _refitted(self, entry: int, value: float, guesses: list[np.ndarray]) -> tuple[float, np.ndarray]:
        """The rise with one entry held at a value and the others fitted again, and that point."""
        bounds, others = self._misfit.bounds, np.arange(len(self._z)) != entry

        def whole(free: np.ndarray) -> np.ndarray:
            return np.insert(free, entry, value)

        starts = [np.clip(guess, *bounds)[others] for guess in guesses]
        # A guess that leans on an idle variable may lie in another valley, so the search starts from the lowest.
        rises = [self._rise(self._residuals(whole(start), False)) for start in starts[: 1 + others.any()]]
        start = starts[int(np.argmin(rises))]
        if not (math.isfinite(min(rises)) and others.any()):
            return min(rises), whole(start)

        def jacobian(free: np.ndarray) -> np.ndarray:
            point = whole(free)
            return self._misfit.blocks(point).condensed(self._misfit.residuals(point))[:, others] / self._target

        def descend(start: np.ndarray) -> OptimizeResult:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                return least_squares(
                    lambda free: self._curvature.blocks.short(self._residuals(whole(free))) / self._target,
                    start,
                    jacobian,
                    (bounds[0][others], bounds[1][others]),
                    ftol=0.02 * self._target**2 / (self._curvature.ssr + self._target**2),
                    max_nfev=25,
                )

        found = descend(start)
        if (rise := self._rise(found.fun * self._target)) > 1 - PROFILE_WITHIN:
            idle = np.flatnonzero(others)[np.linalg.norm(found.jac, axis=0) < _IDLE]
            if (revived := self._revived(whole(found.x), idle, rise)) is not None:
                found = descend(revived[others])
        return self._rise(found.fun * self._target), whole(found.x)

    def _revived(self, point: np.ndarray, idle: np.ndarray, rise: float) -> np.ndarray | None:
        """A lower point with one `idle` variable moved far. No slope leads there from a rate that is near zero."""
        best, least = None, rise - PROFILE_WITHIN
        for entry in idle[:_MOST_IDLE_TRIED]:
            lower, upper = (bound[entry] for bound in self._misfit.bounds)
            for value in np.linspace(lower, upper, _VALUES_SCANNED) if np.isfinite(upper - lower) else [1.0]:
                trial = np.where(np.arange(len(point)) == entry, value, point)
                if (found := self._rise(self._residuals(trial, False))) < least:
                    best, least = trial, found
        return best

    def _profile_end(self, entry: int, sign: int, move: np.ndarray, reach: float) -> End:
        """Steps outwards until the rise passes one, and then closes in."""
        origin, bound = self._z[entry], self._misfit.bounds[sign > 0][entry]
        room, distance = min(abs(bound - origin), FARTHEST), min(reach, LONGEST_FIRST_STEP)
        inside, outside, point, retried = (0.0, 0.0), None, self._z, False
        for _ in range(_MOST_PROFILE_POINTS):
            distance = min(distance, room)
            heading = (point - self._z) / inside[0] if inside[0] else move
            rise, found = self._refitted(entry, origin + sign * distance, [self._z + distance * heading, point])
            if abs(rise - 1) < PROFILE_WITHIN or (rise < 1 and distance == room):
                limited = rise > 1 - PROFILE_WITHIN
                return End(
                    z=origin + sign * distance if limited else bound, limited=limited, profiled=True, point=found
                )
            if rise < 1:
                inside, point = (distance, rise), found
            else:
                outside = distance, min(rise, 1e3)
            if outside is None:
                distance *= float(np.clip(1.05 / max(rise, 1e-9), 1.1, 3))
            elif not retried and inside[0] > _CLOSED * outside[0] and outside[1] - inside[1] > _CLIFF:
                distance, outside, retried = outside[0], None, True  # that refit may have ended in another valley
            else:
                share = np.clip((1 - inside[1]) / (outside[1] - inside[1]), 0.15, 0.95)
                distance = inside[0] + (outside[0] - inside[0]) * float(share)
        end = origin + sign * outside[0] if outside else bound  # out of tries, it errs on the wide side
        return End(z=end, limited=bool(outside), profiled=True, point=point)

    def interval(self, entry: int, check: bool = True) -> Interval | None:
        """None if the noise is not known. Without `check`, the misfit is taken to be quadratic."""
        self._target = float(self._curvature.factors[entry] * self._curvature.deviation)
        if not math.isfinite(self._target):
            return None
        inverse, unseen = self._curvature.inverse, self._curvature.unseen[entry]
        reach = math.inf if unseen else self._target * math.sqrt(inverse[entry, entry])
        lean = 1.0 * (np.arange(len(self._z)) == entry) if unseen else inverse[entry] / inverse[entry, entry]
        ends, bent = [], False
        # A fit with no noise left has a profile that is all rounding.
        exact = not check or reach < 1e-4 or not self._target
        for sign in (-1, 1):
            bound = self._misfit.bounds[sign > 0][entry]
            straight, refitted = (
                (1, 1) if exact else self._rises_at(entry, self._z + sign * min(reach, FARTHEST) * lean)
            )
            bent |= not abs(straight - 1) < _BENT
            if exact or (not unseen and abs(refitted - 1) < QUADRATIC_WITHIN):
                within = reach < abs(bound - self._z[entry])
                end = self._z[entry] + sign * reach if within else bound
                point = self._z + sign * min(abs(end - self._z[entry]), FARTHEST) * lean
                ends.append(End(z=end, limited=within, profiled=False, point=point))
            else:
                ends.append(self._profile_end(entry, sign, sign * lean, reach))
        rooms = [min(reach, abs(bound[entry] - self._z[entry])) for bound in self._misfit.bounds]
        far = any(
            abs(abs(end.z - self._z[entry]) - room) > _FAR_FROM_NORMAL * reach
            for end, room in zip(ends, rooms, strict=True)
        )
        return Interval(
            lower=ends[0], upper=ends[1], far_from_normal=bool(far or bent or reach > 3), skewed=bool(far or reach > 3)
        )
