"""What a quantity's error is measured against: its greatest size over the run, if it has one.

A head or a temperature has no natural zero. Its size is measured from the case's own levels, so no datum changes it.

Two kinds have no greatest size, and no resolution gets them right near their poles. A flux is infinite where its wall's
value jumps. A logarithm or a ratio is infinite where its field vanishes. Those times are left out, but never the
one that was asked for.
"""

from collections.abc import Iterator, Mapping, Sequence
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from thermo_fd.model.case import Case, Quantity, quantity_leaf
from thermo_fd.model.evaluation import evaluate_at, in_steps, on_vertices
from thermo_fd.model.fields import Family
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
# Of a head or a temperature. A smaller variation is lost in the tolerances of the solvers.
_LEAST_VARIATION = 1e-6


class Scale(NamedTuple):
    """`sizes` has its size at each time. `judged` marks the times that count, and `greatest` is the size there.

    A `silent` quantity is zero throughout, though its fields are not. Its twins agree whether or not it is right.
    """

    sizes: np.ndarray
    judged: np.ndarray
    greatest: float
    silent: bool


def _divisors(expression: Expression, case: Case, values: Values) -> Iterator[Expression]:
    """The parts that change in time, and at whose zeros the expression is infinite."""
    solved = case.families.readable.union(map(quantity_leaf, case.quantities))
    for node in expression.walk():
        if not node.arguments or node.head not in ("log", "/", "^"):
            continue
        part, last = node.arguments[1 if node.head == "/" else 0], node.arguments[-1]
        if node.head == "^" and last.names <= values.keys() and np.min(last.evaluate(values)) >= 0:
            continue
        if "t" in part.names or not solved.isdisjoint(part.names):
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
        clear[name] = clear.get(name, True) & _is_clear_of_zero(array.ravel())
    return clear


def _is_clear_of_zero(divisor: np.ndarray) -> np.ndarray:
    sizes = np.abs(np.nan_to_num(divisor, posinf=0, neginf=0))
    return np.logical_or.accumulate(sizes > _ARRIVED * sizes.max()) & (sizes > NEGLIGIBLE * sizes.max())


def _levels(case: Case, family: Family, values: Values) -> np.ndarray:
    """The least and the greatest of the initial temperatures, or of the heads that walls are given at the start."""
    mesh, data = case.mesh, [(family.initial[0], case.mesh.points)] if family.kind == "heat" else []
    for wall in case.walls if family.kind == "head" else ():
        if (condition := wall.conditions[family.name][0]).kind == "value":
            data.append((condition.data, mesh.points[mesh.vertices_of(wall.facets)]))
    levels = np.concatenate(
        [evaluate_at(case, formula, points, values, 0.0) for formula, points in data] or [np.zeros(1)]
    )
    return np.array([levels.min(), levels.max()])


def datum_of(bench: Workbench, quantity: Quantity, values: Values | None, times: np.ndarray) -> np.ndarray | None:
    """For one that is affine in the head or the temperature: what it would be at either level, over (level, time)."""
    case, whole, expression = bench.case, on_vertices(bench.case, values or {}), quantity.expression
    read = case.families.readable & expression.names
    family = next((f for f in case.families.of_kind("heat", "head") if read == set(f.fields)), None)
    if family is None or not expression.is_affine_in(read) or (quantity.through and not quantity.per_water):
        return None
    is_integral = quantity.at is None and not quantity.per_water
    points = case.mesh.points if is_integral else np.array([quantity.at or case.mesh.points[0]])
    weights, instants = (
        bench.vertex_weights if is_integral else np.ones(1),
        times if "t" in expression.names else times[:1],
    )
    flat = (
        expression.substitute(family.fields[0], Expression(level)) for level in _levels(case, family, whole).tolist()
    )
    datum = np.array([evaluate_at(case, own, points, whole, instants[:, None]) @ weights for own in flat]) + 0 * times
    return cumulative_trapezoid(datum, times, initial=0) if quantity.cumulative else datum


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


def _operands(case: Case, name: str, times: np.ndarray, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """What a formula reads, from each quantity's array over the times. One that has a time of its own stops there."""
    lasts = {other: times.searchsorted(case.time_of(other)) for other in case.quantities[name].operands or ()}
    return {
        quantity_leaf(other): arrays[other][..., np.minimum(np.arange(len(times)), k)] for other, k in lasts.items()
    }


def sizes_from(curve: np.ndarray, datum: np.ndarray | None) -> np.ndarray:
    """Zero where the curve is undefined."""
    sizes = np.abs(curve)
    if datum is not None:
        sizes = np.maximum(np.abs(curve - datum).max(axis=0), _LEAST_VARIATION * sizes)
    return np.nan_to_num(sizes, posinf=0)


def scales_of(bench: Workbench, values: Values | None, times: np.ndarray, curves: Sequence[np.ndarray]) -> list[Scale]:
    """`curves` has each quantity at the `times`, which include its own."""
    case, clear = bench.case, _clear_of_poles(bench, values, times)
    named, numbers = dict(zip(case.quantities, curves, strict=True)), on_vertices(case, values or {})
    silent = _silent(bench, values, [name for name, curve in named.items() if not curve.any()])
    scales: dict[str, Scale] = {}
    datums: dict[str, np.ndarray] = {}
    for name in TopologicalSorter({name: q.operands or () for name, q in case.quantities.items()}).static_order():
        quantity, curve = case.quantities[name], named[name]
        datum, judged = datum_of(bench, quantity, values, times), np.isfinite(curve) & clear.get(name, True)
        if (operands := quantity.operands) and not quantity.cumulative:
            read = _operands(case, name, times, named)
            for divisor in _divisors(quantity.expression, case, numbers):
                judged &= _is_clear_of_zero(divisor.evaluate(numbers | read))
            judged &= np.all([*_operands(case, name, times, {n: scales[n].judged for n in operands}).values()], axis=0)
            if datums.keys() >= set(operands) and quantity.expression.is_affine_in(frozenset(read)):
                datum = quantity.expression.evaluate(numbers | _operands(case, name, times, datums))
        datums |= {} if datum is None else {name: datum}
        sizes, jumps = sizes_from(curve, datum), _wall_jumps(case, quantity, values)
        judged &= _past_the_falls(times, sizes, jumps)
        judged[0] &= not case.is_a_rate(name)
        # A peak's history is judged with that peak. In a formula, the greatest value so far means nothing.
        judged &= not any(case.quantities[other].is_peak for other in case.with_operands([name])[1:])
        judged |= times == case.time_of(name)
        # A flux that has died away by then is measured against its mean, which is finite.
        mean = np.trapezoid(sizes, times) / times[-1] if len(jumps) else 0.0
        is_silent = name in silent or any(scales[operand].silent for operand in operands or ())
        scales[name] = Scale(sizes, judged, float(max(sizes[judged].max(), mean)), is_silent)
    return [scales[name] for name in case.quantities]
