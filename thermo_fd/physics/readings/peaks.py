"""The greatest value of a quantity so far, which the steps keep beside the fields.

Between steps it follows the parabola through three values. The greatest of the values themselves would jump from step
to step as a parameter moves the peak, and its gradient would be off by a share of the step over the peak's width.
"""

from typing import NamedTuple

import numpy as np
import ufl

from thermo_fd.arrays.graph import Expr
from thermo_fd.physics.clock import Clock

# It stands for no value, since a state that is not finite would stop the run.
_NOTHING = -1e200


class Peak(NamedTuple):
    """`slope` and `length` are those of the step that led to the `last` value. Across a jump, the slope is zero."""

    greatest: Expr = _NOTHING
    last: Expr = _NOTHING
    slope: Expr = 0.0
    length: Expr = 0.0


def _is_something(value: Expr) -> Expr:
    """False too for a value that is undefined, as a mean size is before any cluster arrives."""
    return ufl.gt(value, 1e-10 * _NOTHING)


def first(value: Expr) -> Peak:
    value = ufl.conditional(_is_something(value), value, _NOTHING)
    return Peak(greatest=value, last=value)


def after_a_step(past: Peak, value: Expr, clock: Clock) -> Peak:
    value, both = first(value).last, past.length + clock.length
    rise = ufl.conditional(_is_something(ufl.min_value(value, past.last)), value - past.last, 0.0)
    slope = clock.after_a_jump(0.0, rise / clock.length)
    has_turned = ufl.And(ufl.gt(past.slope, 0), ufl.lt(slope, 0))
    at_last = (past.slope * clock.length + slope * past.length) / both
    summit = past.last + at_last * (at_last / ufl.conditional(has_turned, past.slope - slope, 1.0)) * both / 4
    greatest = ufl.max_value(past.greatest, ufl.conditional(has_turned, summit, value))
    return Peak(greatest=greatest, last=value, slope=slope, length=clock.length)


def reading(greatest: Expr) -> Expr:
    return ufl.conditional(_is_something(greatest), greatest, np.nan)
