"""The time steps: equal steps between pulse edges, so that a step lands on every edge."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from thermo_fd.model.case import Time
from thermo_fd.model.expressions import ZERO, Expression, call, subtract

_TIME = frozenset({"t"})


def is_time_pulse(node: Expression) -> bool:
    """Whether this is a pulse whose edges are instants that can be computed in advance."""
    if node.head != "pulse" or not node.arguments or node.varies_in_space:
        return False
    clock, start, stop = node.arguments
    return "t" in clock.names and clock.is_affine_in(_TIME) and "t" not in start.names | stop.names


def pulse_edges(expressions: Iterable[Expression]) -> tuple[Expression, ...]:
    """The instant of each pulse edge, as an expression in the parameters."""
    edges: dict[Expression, None] = {}
    for node in (node for expression in expressions for node in expression.walk() if is_time_pulse(node)):
        clock, *levels = node.arguments
        origin = clock.substitute("t", ZERO)
        speed = subtract(clock.substitute("t", Expression(1.0)), origin)
        for level in levels:
            edge = call("/", subtract(level, origin), speed)
            if level.names or abs(level.evaluate({})) < 1e100:
                edges[edge] = None
    return tuple(edges)


@dataclass(frozen=True)
class Interval:
    """Equal steps from `start` to `stop`. An end that moves with the parameters names its edge."""

    start: float
    stop: float
    steps: int
    start_edge: Expression | None
    stop_edge: Expression | None


class TimeGrid:
    def __init__(self, time: Time, edges: Iterable[Expression], values: Mapping[str, Any]) -> None:
        gap = 1e-9 * time.step
        marks: list[tuple[float, Expression | None]] = [(0.0, None)]
        for instant, edge in sorted(((float(e.evaluate(values)), e) for e in edges), key=lambda mark: mark[0]):
            if marks[-1][0] + gap < instant < time.end - gap:
                marks.append((instant, edge if edge.names else None))
        marks.append((time.end, None))
        self.intervals = []
        for (start, start_edge), (stop, stop_edge) in itertools.pairwise(marks):
            # Beside a moving edge the count is rounded, so that it does not jump at round parameter values.
            slack = 0.4321 if start_edge or stop_edge else 1e-6
            steps = max(1, math.ceil((stop - start) / time.step - slack)) * time.subdivisions
            self.intervals.append(Interval(start, stop, steps, start_edge, stop_edge))
        self._firsts = [0, *itertools.accumulate(interval.steps for interval in self.intervals)]
        self.steps = self._firsts[-1]
        self.times = np.concatenate([[0], *(np.linspace(i.start, i.stop, i.steps + 1)[1:] for i in self.intervals)])

    @property
    def longest_step(self) -> float:
        return max((interval.stop - interval.start) / interval.steps for interval in self.intervals)

    def position(self, step: int) -> tuple[int, int]:
        """The interval that a step is in, and the number of that interval's steps before it."""
        interval = bisect.bisect_right(self._firsts, step) - 1
        return interval, step - self._firsts[interval]

    def step_containing(self, instant: float) -> int:
        """An instant on the grid belongs to the step that ends there."""
        early = instant - 1e-13 * self.times[-1]
        return int(np.clip(np.searchsorted(self.times, early) - 1, 0, self.steps - 1))
