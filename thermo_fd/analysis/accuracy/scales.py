"""What a quantity's error is measured against: its greatest size over the run, if it has one.

Two kinds have none, and no resolution gets them right near their poles. A flux is infinite where its wall's value
jumps. A logarithm or a ratio is infinite where its field vanishes. Those times are left out, but never the
one that was asked for.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from thermo_fd.model.case import Case, Quantity
from thermo_fd.model.evaluation import evaluate_at, in_steps, on_vertices
from thermo_fd.model.formulas.expressions import Expression
from thermo_fd.model.timing.timegrid import TimeGrid
from thermo_fd.workbench import AllFields, PointValues, Values, Workbench

# A value under this share of its greatest size is not known to any relative accuracy.
NEGLIGIBLE = 1e-3
# Ahead of a front, a field grows by decades within a few steps. It has arrived at this share of its greatest size.
_ARRIVED = 0.1
# A flux falls from infinity as 1/√t. By this share of the run, it is about twice what it is at the end.
_LONGEST_FALL = 0.2
# The first few values of such a flux may swing either way.
_FIRST_VALUES = 4
# Of the values that a field is given. A smaller jump at a wall is rounding.
_LEAST_JUMP = 1e-6
# Of the run. Smooth data change by far less than the least jump in so short a time.
_INSTANT = 1e-13
_SNAPSHOTS = 6


class Scale(NamedTuple):
    """`judged` marks the times that count, and `greatest` is the size there.

    A `silent` quantity is zero throughout, though its fields are not. Its twins agree whether or not it is right.
    """

    judged: np.ndarray
    greatest: float
    silent: bool


def _divisors(expression: Expression, case: Case, values: Values) -> Iterator[Expression]:
    """The parts that change in time, and at whose zeros the expression is infinite."""
    for node in expression.walk():
        if not node.arguments or node.head not in ("log", "/", "^"):
            continue
        part, last = node.arguments[1 if node.head == "/" else 0], node.arguments[-1]
        if node.head == "^" and last.names <= values.keys() and np.min(last.evaluate(values)) >= 0:
            continue
        if "t" in part.names or case.families.used_by([part]):
            yield part


def _clear_of_poles(bench: Workbench, values: Values | None, times: np.ndarray) -> dict[str, np.ndarray]:
    """For each value at a point that has divisors, the times when all of them count. It takes one more solve."""
    case, whole = bench.case, on_vertices(bench.case, values or {})
    wanted = [
        (name, PointValues(part, np.array([quantity.at])))
        for name, quantity in case.quantities.items()
        if quantity.at is not None and quantity.through is None and not quantity.cumulative
        for part in _divisors(quantity.expression, case, whole)
    ]
    found = bench.observe(values, [(what, times) for _, what in wanted]).arrays if wanted else []
    clear: dict[str, np.ndarray] = {}
    for (name, _), array in zip(wanted, found, strict=True):
        sizes = np.abs(np.nan_to_num(array.ravel(), posinf=0, neginf=0))
        arrived = np.logical_or.accumulate(sizes > _ARRIVED * sizes.max())
        clear[name] = clear.get(name, True) & arrived & (sizes > NEGLIGIBLE * sizes.max())
    return clear


def _is_a_rate(quantity: Quantity) -> bool:
    return quantity.through is not None and not quantity.cumulative


def _wall_jumps(case: Case, quantity: Quantity, values: Values | None) -> np.ndarray:
    """The times at which the value that a flux's wall is held at jumps, from the initial one or from an earlier one."""
    if not _is_a_rate(quantity):
        return np.zeros(0)
    family, row = case.families.moved_by(quantity.expression)
    whole, grid = on_vertices(case, values or {}), TimeGrid.of(case, values)
    starts = np.array([interval.start for interval in grid.intervals])
    walls = [case.walls[k] for k in case.openings_of(str(quantity.through)) if k < len(case.walls)]
    # Two steps of almost no length for each start, one on either side of it.
    ends = (starts[:, None] + _INSTANT * case.time.end * np.array([-2, -1, 1, 2])).ravel()
    initial, jumps = evaluate_at(case, family.initial[row], case.mesh.points, whole, 0.0), np.zeros(len(starts), bool)
    for wall in walls if family.kind != "head" else ():  # the head follows its walls at once
        condition, vertices = wall.conditions[family.name][row], case.mesh.vertices_of(wall.facets)
        if condition.kind == "value":
            held = in_steps(case, condition.data, case.mesh.points[vertices], whole, ends, np.arange(0, len(ends), 2))
            before, after = np.vstack([initial[vertices], held[2::2]]), held[1::2]
            jumps |= np.abs(after - before).max(axis=1) > _LEAST_JUMP * max(np.abs(initial).max(), np.abs(after).max())
    return starts[jumps]


def _past_the_falls(times: np.ndarray, sizes: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """After each jump, a flux is left out for as long as it falls."""
    judged = np.ones(len(times), dtype=bool)
    for jump in jumps:
        first, last = times.searchsorted([jump, jump + _LONGEST_FALL * times[-1]])
        steadier = min(first + _FIRST_VALUES, last)
        judged[first : steadier + (int(sizes[steadier:last].argmin()) if steadier < last else 0)] = False
    return judged


def _may_be_silent(case: Case, quantity: Quantity) -> bool:
    """An integral sees the whole of its fields, and nothing passes a closed wall."""
    if quantity.through is None or quantity.at is not None:
        return quantity.at is not None
    family, row = case.families.moved_by(quantity.expression)
    walls = (case.openings[number] for number in case.openings_of(quantity.through))
    return family.kind != "head" and any(
        wall.conditions[family.name][row].kind in ("value", "outflow") for wall in walls
    )


def _silent(bench: Workbench, values: Values | None, zeros: Sequence[str]) -> list[str]:
    """Those of the quantities that are zero throughout which read a field that is not. It takes one more solve."""
    case = bench.case
    if not (suspects := [name for name in zeros if _may_be_silent(case, case.quantities[name])]):
        return []
    states = bench.observe(values, [(AllFields(), np.linspace(0, case.time.end, _SNAPSHOTS))]).arrays[0]
    varying = np.ptp(states, axis=(0, 2)) > 0
    alive = {field for field, varies in zip(case.families.fields, varying, strict=True) if varies}
    return [name for name in suspects if case.quantities[name].expression.names & alive]


def scales_of(bench: Workbench, values: Values | None, times: np.ndarray, curves: Sequence[np.ndarray]) -> list[Scale]:
    """`curves` has each quantity at the `times`, which include its own."""
    case, clear, found = bench.case, _clear_of_poles(bench, values, times), []
    silent = _silent(bench, values, [name for name, c in zip(case.quantities, curves, strict=True) if not c.any()])
    for (name, quantity), curve in zip(case.quantities.items(), curves, strict=True):
        sizes, jumps = np.abs(np.nan_to_num(curve, posinf=0, neginf=0)), _wall_jumps(case, quantity, values)
        judged = np.isfinite(curve) & clear.get(name, True) & _past_the_falls(times, sizes, jumps)
        judged[0] &= not _is_a_rate(quantity)  # it is known only once a step is taken
        judged |= times == case.time_of(name)
        # A flux that has died away by then is measured against its mean, which is finite.
        mean = np.trapezoid(sizes, times) / times[-1] if len(jumps) else 0.0
        greatest = float(max(sizes[judged].max(), mean))
        # The greatest value so far is only the way to a peak, which a front that comes late does not change.
        found.append(Scale(times == case.time_of(name) if quantity.is_peak else judged, greatest, name in silent))
    return found
