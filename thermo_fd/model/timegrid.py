"""The time steps: equal steps between pulse edges, so that a step lands on every edge."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thermo_fd.model.case import Case, Time
from thermo_fd.model.edges import SAME_INSTANT, pulse_edges
from thermo_fd.model.expressions import Expression


@dataclass(frozen=True)
class Interval:
    """Equal steps from `start` to `stop`. An end that moves with the parameters names its edge."""

    start: float
    stop: float
    steps: int
    start_edge: Expression | None
    stop_edge: Expression | None


@dataclass(frozen=True)
class Phase:
    """Steps within an interval that all take the same formula, so that they share their matrices.

    They begin at the share `offset` of the interval, and each takes the share `stride` of it. `ratio` is a step's
    length over that of the one before it, as BDF2 needs it. A ratio of 0 gives an Euler step.
    """

    interval: Interval
    steps: int
    offset: float
    stride: float
    ratio: float


def _phases(interval: Interval, time: Time) -> list[Phase]:
    stride = 1 / interval.steps
    if time.order == 1 or interval.steps == 1:
        return [Phase(interval, interval.steps, 0.0, stride, 0.0)]
    return [Phase(interval, 1, 0.0, stride, 0.0), Phase(interval, interval.steps - 1, stride, stride, 1.0)]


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
        steps = max(1, math.ceil((stop - start) / time.step - slack)) * time.subdivisions
        yield Interval(start, stop, steps, start_edge, stop_edge)


class TimeGrid:
    """`times` has the time levels, so step k goes from times[k] to times[k + 1]. `firsts` has each phase's first step."""

    def __init__(self, time: Time, edges: Iterable[Expression], values: Mapping[str, Any]) -> None:
        self.intervals = list(_intervals(time, edges, values))
        self.phases = [phase for interval in self.intervals for phase in _phases(interval, time)]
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

    def steps_containing(self, instants: ArrayLike) -> np.ndarray:
        """An instant on the grid belongs to the step that ends there."""
        return np.searchsorted(self.times[1:-1], np.asarray(instants) - 1e-13 * self.times[-1])
