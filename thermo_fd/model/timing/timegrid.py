"""The time steps: equal steps between pulse edges, so that a step lands on every edge."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thermo_fd.model.case import Case, Time
from thermo_fd.model.formulas.expressions import Expression
from thermo_fd.model.timing.edges import SAME_INSTANT, pulse_edges

# Graded steps take up this share of an interval, and each doubling has this share of its usual number of steps.
_GRADED_SHARE = 1 / 12
# Of an interval.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Interval:
    """From one jump in the data to the next, in `steps` of the usual length. An end that can move names its edge."""

    start: float
    stop: float
    steps: int
    start_edge: Expression | None
    stop_edge: Expression | None


@dataclass(frozen=True)
class Phase:
    """Steps within an interval that all take the same formula, so that they share their matrices.

    They begin at the share `offset` of the interval, and each takes the share `stride` of it. `ratio` is a step's
    length over that of the one before it, as BDF2 needs it. A ratio of 0 gives an Euler step. `usual` is the length
    that the run's steps would have with no jumps and no grading.
    """

    interval: Interval
    steps: int
    offset: float
    stride: float
    ratio: float
    usual: float


def _stretches(interval: Interval, time: Time) -> list[tuple[float, int]]:
    """The parts of an interval that have equal steps: each one's share of it, and its number of steps."""
    counts, shares = [interval.steps], [1.0]
    if time.grading:
        each = 2 * max(2, round(interval.steps * _GRADED_SHARE / 2))
        rest = max(4, interval.steps - each)
        graded = each / (each + rest)
        counts = [each] * (time.grading + 1) + [rest]
        shares = [graded / 2**time.grading, *(graded / 2**k for k in range(time.grading, 0, -1)), 1 - graded]
    stretches = [(share, math.ceil(count * time.subdivisions)) for share, count in zip(shares, counts, strict=True)]
    first, last = (bisect.bisect(time.extra_levels, end) for end in (interval.start, interval.stop))
    cuts = (np.array(time.extra_levels[first:last]) - interval.start) / (interval.stop - interval.start)
    return _cut(stretches, cuts) if len(cuts) else stretches


def _cut(stretches: list[tuple[float, int]], cuts: np.ndarray) -> list[tuple[float, int]]:
    """The same stretches, with more levels at these shares of the interval."""
    starts = np.cumsum([0, *(share for share, _ in stretches)])
    levels = [
        start + share * np.arange(steps) / steps for start, (share, steps) in zip(starts, stretches, strict=False)
    ]
    merged = np.sort(np.concatenate([*levels, cuts, [1]]))
    lengths = np.diff(merged[np.append(True, np.diff(merged) > _ROUNDING)])
    runs = np.split(lengths, 1 + np.flatnonzero(np.abs(np.diff(lengths)) > 1e-3 * lengths[1:]))
    return [(float(run.sum() / lengths.sum()), len(run)) for run in runs]


def _phases(interval: Interval, time: Time) -> Iterator[Phase]:
    offset, last_stride = 0.0, math.inf
    usual = time.end / math.ceil(next(_intervals(time, (), {})).steps * time.subdivisions)
    for share, steps in _stretches(interval, time):
        stride = share / steps
        if time.order == 1:
            yield Phase(interval, steps, offset, stride, 0.0, usual)
        else:
            yield Phase(interval, 1, offset, stride, stride / last_stride, usual)
            if steps > 1:
                yield Phase(interval, steps - 1, offset + stride, stride, 1.0, usual)
        offset, last_stride = offset + share, stride


def _intervals(time: Time, edges: Iterable[Expression], values: Mapping[str, Any]) -> Iterator[Interval]:
    gap = SAME_INSTANT * time.step
    marks: list[tuple[float, Expression | None]] = [(0.0, None)]
    instants = [(float(edge.evaluate(values)), edge) for edge in edges]
    for instant, edge in sorted((mark for mark in instants if math.isfinite(mark[0])), key=lambda mark: mark[0]):
        if marks[-1][0] + gap < instant < time.end - gap:
            marks.append((instant, edge if edge.names else None))
    for (start, start_edge), (stop, stop_edge) in itertools.pairwise([*marks, (time.end, None)]):
        # Beside a moving edge the count is rounded, so that it does not jump at round parameter values.
        slack = 0.4321 if start_edge or stop_edge else 1e-6
        steps = max(1, math.ceil((stop - start) / time.step - slack))
        yield Interval(start, stop, steps, start_edge, stop_edge)


class TimeGrid:
    """`times` has the time levels, so step k goes from times[k] to times[k + 1].

    `firsts` has each phase's first step, and `counts` the length of each run of equal steps.
    """

    def __init__(self, time: Time, edges: Iterable[Expression], values: Mapping[str, Any]) -> None:
        self.intervals = list(_intervals(time, edges, values))
        self.phases = [phase for interval in self.intervals for phase in _phases(interval, time)]
        self.counts = [steps for interval in self.intervals for _, steps in _stretches(interval, time)]
        self.firsts = [0, *itertools.accumulate(phase.steps for phase in self.phases)]
        self.steps = self.firsts[-1]
        self.times = np.zeros(self.steps + 1)
        for phase, first in zip(self.phases, self.firsts, strict=False):
            start, stop = phase.interval.start, phase.interval.stop
            shares = phase.offset + phase.stride * np.arange(1, phase.steps + 1)
            self.times[first + 1 : first + 1 + phase.steps] = start + (stop - start) * shares
            if shares[-1] > 1 - phase.stride / 2:
                self.times[first + phase.steps] = stop

    @classmethod
    def of(cls, case: Case, values: Mapping[str, Any] | None = None) -> TimeGrid:
        return cls(case.time, pulse_edges(case), {**case.parameters, **(values or {})})

    @property
    def longest_step(self) -> float:
        return max((phase.interval.stop - phase.interval.start) * phase.stride for phase in self.phases)

    @property
    def restarts(self) -> np.ndarray:
        """The first step of each interval."""
        return self.times.searchsorted([interval.start for interval in self.intervals])

    def interpolate(self, series: np.ndarray, instants: ArrayLike, follows_jumps: bool) -> np.ndarray:
        """Linearly, between the values at the first time levels. One that follows jumps is constant just after each."""
        values, steps = (
            np.interp(np.asarray(instants, float), self.times[: len(series)], series),
            self.steps_containing(instants),
        )
        is_just_after = np.isin(steps, self.restarts[1:]) & follows_jumps
        return np.where(is_just_after, series[np.minimum(steps + 1, len(series) - 1)], values)

    def steps_containing(self, instants: ArrayLike) -> np.ndarray:
        """An instant on the grid belongs to the step that ends there."""
        return np.searchsorted(self.times[1:-1], np.asarray(instants) - 1e-13 * self.times[-1])


def count_steps(case: Case) -> int:
    """The steps of the case's own grid, without the memory for their times."""
    intervals = _intervals(case.time, pulse_edges(case), case.parameters)
    return sum(steps for interval in intervals for _, steps in _stretches(interval, case.time))
