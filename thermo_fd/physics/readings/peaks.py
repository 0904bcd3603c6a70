"""The greatest value of a quantity so far, which the steps keep beside the fields.

Within a step it follows a parabola. The greatest of the values themselves would jump from step to step as a parameter
moves the peak, and its gradient would be off by a share of the step over the peak's width. The parabola's curvature is
limited by that at the step's other end, so that a jump raises no false summit (Colella and Sekora, 2008).
"""

from typing import NamedTuple

import numpy as np
import ufl

from thermo_fd.arrays.graph import Expr
from thermo_fd.physics.clock import Clock

# It stands for no value, since a state that is not finite would stop the run.
_NOTHING = -1e200
# The curvatures at the two ends of a step differ by less than this factor wherever a peak is resolved.
_CURVATURE_RATIO = 4.0


class Peak(NamedTuple):
    """`slope` and `length` are those of the step that led to the `last` value. Across a jump, the slope is zero."""

    greatest: Expr = _NOTHING
    last: Expr = _NOTHING
    slope: Expr = 0.0
    length: Expr = 0.0


def is_a_value(value: Expr) -> Expr:
    """False too for a value that is undefined, as a mean size is before any cluster arrives."""
    return ufl.gt(value, 1e-10 * _NOTHING)


def first(value: Expr) -> Peak:
    value = ufl.conditional(is_a_value(value), value, _NOTHING)
    return Peak(greatest=value, last=value)


def _concavity(earlier: Peak, later: Peak) -> Expr:
    """Minus the second derivative where two steps meet."""
    both = earlier.length + later.length
    return 2 * (earlier.slope - later.slope) / ufl.conditional(ufl.gt(both, 0), both, 1.0)


def _summit(before: Peak, middle: Peak, after: Peak) -> Expr:
    """The greatest value within the middle one of three steps, or else the value at its end."""
    at_start, at_end = _concavity(before, middle), _concavity(middle, after)
    rises = ufl.gt(middle.slope, 0)
    at_higher_end, at_lower_end = ufl.conditional(rises, at_end, at_start), ufl.conditional(rises, at_start, at_end)
    concavity = ufl.min_value(at_higher_end, _CURVATURE_RATIO * abs(at_lower_end))
    is_within = ufl.And(ufl.lt(abs(middle.slope), concavity * middle.length / 2), ufl.gt(abs(middle.slope), 0))
    falling = concavity * middle.length / 2 - middle.slope
    return middle.last + ufl.conditional(
        is_within, falling * (falling / ufl.conditional(is_within, 2 * concavity, 1.0)), 0.0
    )


def after_a_step(now: Peak, before: Peak, value: Expr, clock: Clock) -> Peak:
    value = first(value).last
    rise = ufl.conditional(is_a_value(ufl.min_value(value, now.last)), value - now.last, 0.0)
    new = Peak(last=value, slope=clock.after_a_jump(0.0, rise / clock.length), length=clock.length)
    return new._replace(greatest=ufl.max_value(now.greatest, ufl.max_value(_summit(before, now, new), value)))


def reading(greatest: Expr) -> Expr:
    return ufl.conditional(is_a_value(greatest), greatest, np.nan)
