"""The time and the scheme's weights as expressions, so that a gradient sees a pulse edge move."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl

from thermo_fd.arrays.graph import SCALAR, Expr, Symbol
from thermo_fd.arrays.stage import Parameter
from thermo_fd.fem.formulas import to_ufl
from thermo_fd.model.formulas.expressions import Expression
from thermo_fd.model.timing.edges import LEVEL, pattern_of
from thermo_fd.model.timing.timegrid import Phase

# Pulses are constant within an interval, and are read at this share of it. No round number falls there.
_INSIDE = 0.4813579
# This share of an interval before its start lies within the interval before it.
_NUDGE = 1e-7


class Clock:
    """Euler and BDF2 both read (w⁺ − history(w)) / span = f(w⁺, known(w)).

    `count` is the number of steps already taken in the phase. `instant` is the time of an observation in the step.
    """

    def __init__(self, scheme: str, edges: Sequence[Expression], parameters: Mapping[str, Parameter]) -> None:
        self.count, self.instant = Symbol(SCALAR), Symbol(SCALAR)
        self._offset, self._stride, self._ratio = Symbol(SCALAR), Symbol(SCALAR), Symbol(SCALAR)
        self.usual_length = Symbol(SCALAR)
        # An end of an interval is a fixed number, or else the pattern whose selector is 1, at that end's level.
        self._fixed_ends, self._levels = (Symbol(SCALAR), Symbol(SCALAR)), (Symbol(SCALAR), Symbol(SCALAR))
        self._patterns = {edge: pattern_of(edge) for edge in edges if edge.names}
        patterns = dict.fromkeys(pattern for pattern, _ in self._patterns.values())
        self._selectors = {pattern: (Symbol(SCALAR), Symbol(SCALAR)) for pattern in patterns}
        start, stop = (self._end(end, {**parameters, str(LEVEL.head): self._levels[end]}) for end in (0, 1))
        self.length = (stop - start) * self._stride
        self.time = start + (stop - start) * self._offset + (self.count + 1) * self.length
        self.pulse_time = start + _INSIDE * (stop - start)
        self._start, self._just_before = start, start - _NUDGE * (stop - start)
        self._lead = ratio = self._ratio if scheme == "bdf2" else 0.0
        self._lag = ratio * ratio / (1 + 2 * ratio)
        self.span = self.length * ((1 + ratio) / (1 + 2 * ratio))

    def _end(self, end: int, meanings: Mapping[str, Symbol]) -> Expr:
        moving = (chosen[end] * to_ufl(pattern, meanings.__getitem__) for pattern, chosen in self._selectors.items())
        return self._fixed_ends[end] + sum(moving)

    def history(self, now: Expr, before: Expr) -> Expr:
        return now + self._lag * (now - before)

    def known(self, now: Expr, before: Expr) -> Expr:
        """The value that the explicit terms use: the old one in Euler, and an extrapolated one in BDF2."""
        return now + self._lead * (now - before)

    def integrated(self, now: Expr, before: Expr, rate: Expr) -> Expr:
        """One step of dw/dt = rate."""
        return self.history(now, before) + self.span * rate

    def last_slope(self, now: Expr, before: Expr) -> Expr:
        """The slope over the step before this one, as `known` extrapolates it. It is 0 in an Euler step."""
        return self._lead * (now - before) / self.length

    def earlier(self, steps: int) -> tuple[Expr, Expr]:
        """The time one or two steps back, and the time at which pulses were read there."""
        last = self.length / ufl.conditional(ufl.gt(self._ratio, 0), self._ratio, np.inf)
        time = self.time - self.length - (steps - 1) * last
        at_the_edge = ufl.lt(time - self._start, 0.1 * self.length)
        return time, ufl.conditional(at_the_edge, ufl.max_value(self._just_before, 0), self.pulse_time)

    def at_instant(self, now: Expr, before: Expr) -> Expr:
        return now + (self.instant - self.time) / self.length * (now - before)

    def after_a_jump(self, value: Expr, otherwise: Expr) -> Expr:
        """`value` in the first step of an interval."""
        return ufl.conditional(ufl.eq(self.count + self._offset, 0), value, otherwise)

    def without_crossing_a_jump(self, latest: Expr, interpolated: Expr) -> Expr:
        """`latest` in the first step after a jump in the data, where the earlier level is from before the jump."""
        return self.after_a_jump(ufl.conditional(ufl.gt(self._start, 0), latest, interpolated), interpolated)

    def settings(self, phase: Phase) -> dict[Symbol, np.ndarray]:
        values = {self._offset: phase.offset, self._stride: phase.stride, self._ratio: phase.ratio}
        values[self.usual_length] = phase.usual
        ends = (phase.interval.start, phase.interval.start_edge), (phase.interval.stop, phase.interval.stop_edge)
        for end, (instant, moving) in enumerate(ends):
            values[self._fixed_ends[end]] = 0.0 if moving else instant
            pattern, values[self._levels[end]] = self._patterns[moving] if moving else (None, 0.0)
            values |= {chosen[end]: float(own == pattern) for own, chosen in self._selectors.items()}
        return dict(zip(values, np.array(list(values.values())).reshape(-1, 1, 1), strict=True))
