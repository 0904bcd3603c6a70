"""Discretisation errors by Richardson's estimate, from twins of a run that are coarser and so cheaper.

Space and time are kept apart, since their errors can cancel.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from thermo_fd.analysis.accuracy.twins import Measure, Outputs, Twins
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.workbench import Values, Workbench

# Richardson's estimate is the error itself in the limit. This margin is for runs that are not there yet.
SAFETY = 1.6
# Above this share of an output's size the theory's order is not trusted, and a third run observes it.
_LARGE, _LEAST_ORDER = 0.02, 0.35
_LEAST_STEPS_TO_HALVE = 4
# In vertices × fields × steps: a mesh that cannot be coarsened is refined if that costs less than this.
_CHEAP = 2e7


class Parts(NamedTuple):
    """The size of each number's error. A part is None where it could not be checked."""

    space: Outputs | None
    time: Outputs | None

    def total(self, output: int) -> np.ndarray | None:
        parts = [part[output] for part in self if part is not None]
        return np.sum(parts, axis=0) if parts else None


def work_of(bench: Workbench, values: Values | None = None) -> float:
    return len(bench.case.mesh.points) * len(bench.case.families.fields) * bench.time_grid(values).steps


def _largest(array: np.ndarray) -> float:
    return float(np.abs(array[np.isfinite(array)]).max(initial=0))


@np.errstate(invalid="ignore")  # a quantity may be undefined at some times
def _from_coarser(
    base: Outputs, coarse: Outputs, coarsest: Callable[[], Outputs | None], ratio: float, order: int
) -> Outputs:
    gaps = [np.abs(b - c) for b, c in zip(base, coarse, strict=True)]
    doubtful = [_largest(gap) / (ratio**order - 1) > _LARGE * _largest(b) for gap, b in zip(gaps, base, strict=True)]
    third, orders = coarsest() if any(doubtful) else None, [float(order)] * len(gaps)
    for k in np.flatnonzero(doubtful):
        growth = _largest(third[k] - coarse[k]) / _largest(gaps[k]) if third else 2.0
        orders[k] = min(order, max(_LEAST_ORDER, math.log2(max(growth, 1))))
    return [SAFETY * gap / (ratio**p - 1) for gap, p in zip(gaps, orders, strict=True)]


@np.errstate(invalid="ignore")
def _from_finer(base: Outputs, fine: Outputs | None, order: int) -> Outputs | None:
    return (
        None if fine is None else [SAFETY * np.abs(b - f) / (1 - 2.0**-order) for b, f in zip(base, fine, strict=True)]
    )


def _attempt(twins: Twins, measure: Measure, space: int, time: int) -> Outputs | None:
    """A twin that fails or is unstable says nothing about the run itself."""
    try:
        found = measure(twins.at(space, time)) if twins.mesh(space) else None
    except (ComputationError, InputError):
        return None
    return None if found is None or any(ailment.unstable for ailment in found.ailments) else found.outputs


def _space(
    twins: Twins, measure: Measure, base: Outputs, values: Values | None
) -> tuple[Outputs | None, Outputs | None]:
    """The error, and the outputs on the coarser mesh if that was used."""
    mesh = twins.base.case.mesh
    cheap = work_of(twins.base, values) * 2**mesh.dimension <= _CHEAP
    # An axis with very few cells cannot be coarsened, so its error shows only if it is refined.
    thin = min(mesh.divisions or [4]) < 4
    if not (thin and cheap) and (coarser := twins.mesh(-1)) and (coarse := _attempt(twins, measure, -1, 0)):
        return _from_coarser(base, coarse, lambda: _attempt(twins, measure, -2, 0), coarser.ratio, 2), coarse
    return _from_finer(base, _attempt(twins, measure, 1, 0), 2) if cheap else None, None


def estimated_errors(twins: Twins, measure: Measure, base: Outputs, values: Values | None = None) -> Parts:
    """`base` is what `measure` gives for the run itself, which is at these parameter values."""
    if twins.averaged and (averaged := _attempt(twins.averaged, measure, 0, 0)):
        rest, time = estimated_errors(twins.averaged, measure, averaged, values)
        return Parts(rest and [e + np.abs(b - a) for e, b, a in zip(rest, base, averaged, strict=True)], time)
    space, coarse = _space(twins, measure, base, values)
    # The error of the steps hardly depends on the mesh, so it is found on the coarser one.
    level, reference = (-1, coarse) if coarse else (0, base)
    counts, order = np.array(twins.base.time_grid(values).counts), twins.base.case.time.order
    if counts.min() >= _LEAST_STEPS_TO_HALVE and (longer := _attempt(twins, measure, level, -1)):
        ratio = float(np.min(counts / np.ceil(counts / 2)))
        in_time = _from_coarser(reference, longer, lambda: _attempt(twins, measure, level, -2), ratio, order)
        return Parts(space, in_time)
    return Parts(space, _from_finer(reference, _attempt(twins, measure, level, 1), order))
