"""The time and the scheme's weights as expressions, so that a gradient sees a pulse edge move."""

from collections.abc import Mapping, Sequence

import numpy as np

from thermo_fd.arrays.graph import SCALAR, Expr, Symbol
from thermo_fd.arrays.stage import Parameter
from thermo_fd.fem.formulas import to_ufl
from thermo_fd.model.expressions import Expression
from thermo_fd.model.timegrid import Interval


def _history(current: Expr, previous: Expr, weight: Expr) -> Expr:
    """`weight` is 0 for an Euler step and 1 for a BDF2 step."""
    return current + (weight / 3) * (current - previous)


def _span(length: Expr, weight: Expr) -> Expr:
    return length * (1 - weight / 3)


class Clock:
    """Both schemes read (w⁺ − history(w)) / span = f(w⁺, known(w)). BDF2 starts each interval with an Euler step.

    `tick` counts the steps already taken in the interval. `instant` is the time of a reading within the step.
    """

    def __init__(self, scheme: str, edges: Sequence[Expression], parameters: Mapping[str, Parameter]) -> None:
        self.tick, self.instant = Symbol(SCALAR), Symbol(SCALAR)
        self._fixed_ends, self._steps, self._switch = (Symbol(SCALAR), Symbol(SCALAR)), Symbol(SCALAR), Symbol(SCALAR)
        self._selectors = {edge: (Symbol(SCALAR), Symbol(SCALAR)) for edge in edges if edge.names}
        self.start, stop = (
            fixed + sum(chosen[end] * to_ufl(edge, parameters.__getitem__) for edge, chosen in self._selectors.items())
            for end, fixed in enumerate(self._fixed_ends)
        )
        self.length = (stop - self.start) / self._steps
        self.time = self.start + (self.tick + 1) * self.length
        self.middle = self.start + (self.tick + 0.5) * self.length
        self.two_step = scheme == "bdf2"
        self._weight = self._switch if self.two_step else 0.0
        self.span = _span(self.length, self._weight)

    def history(self, current: Expr, previous: Expr) -> Expr:
        return _history(current, previous, self._weight)

    def known(self, current: Expr, previous: Expr) -> Expr:
        """The value that the explicit terms use."""
        return current + self._weight * (current - previous)

    def at_instant(self, current: Expr, previous: Expr) -> Expr:
        return current + (self.instant - self.time) / self.length * (current - previous)

    def settings(self, interval: Interval, first: bool) -> dict[Symbol, np.ndarray]:
        values = {self._steps: float(interval.steps), self._switch: float(not first)}
        ends = (interval.start, interval.start_edge), (interval.stop, interval.stop_edge)
        for end, (instant, moving) in enumerate(ends):
            values[self._fixed_ends[end]] = 0.0 if moving else instant
            values |= {chosen[end]: float(edge == moving) for edge, chosen in self._selectors.items()}
        return {symbol: np.full((1, 1), value) for symbol, value in values.items()}

    def integrate(self, current: Expr, previous: Expr, rate: Expr, interval: Interval, first: bool) -> Expr:
        """One step of dw/dt = rate, on plain numbers."""
        weight = float(self.two_step and not first)
        length = (interval.stop - interval.start) / interval.steps
        return _history(current, previous, weight) + _span(length, weight) * rate
