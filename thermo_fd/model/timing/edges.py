"""The instants at which a case's data jump. Time steps land on them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from thermo_fd.model.case import Case, Time
from thermo_fd.model.fields import HEAD, SPEED
from thermo_fd.model.formulas.expressions import Expression, call, zero_of

# The time as pulses read it. Within a step a pulse is constant, whereas t itself is read at the step's end.
PULSE_TIME = Expression("the time within the step")
# In the pattern of an edge, this stands for the number at which a pulse or a curve jumps.
LEVEL = Expression("the level of the jump")
_TIME = frozenset({"t"})
# Instants within this share of a step differ only by rounding.
SAME_INSTANT = 1e-9
# How far `separated` moves an edge, as a share of a step: well above rounding, and well below the scheme's error.
_NUDGE = 1e-5


Found = TypeVar("Found")


def _once_per_case(function: Callable[[Case], Found]) -> Callable[[Case], Found]:
    known: WeakKeyDictionary[Case, Found] = WeakKeyDictionary()

    @wraps(function)
    def remembering(case: Case) -> Found:
        if case not in known:
            known[case] = function(case)
        return known[case]

    return remembering


def is_time_pulse(node: Expression, fields: Iterable[str] = ()) -> bool:
    """Whether this is a pulse or a stepwise curve whose edges are instants that can be computed in advance."""
    if not node.jumps or node.varies_in_space or node.reads_whole_size or not node.names.isdisjoint(fields):
        return False
    clock, *levels = node.arguments
    return "t" in clock.names and clock.is_affine_in(_TIME) and not any("t" in level.names for level in levels)


def with_pulse_time(expression: Expression, fields: Collection[str]) -> Expression:
    """Steps end on the edges of pulses, where the value is ambiguous. So pulses read a time within the step."""

    def timed(node: Expression) -> Expression | None:
        if "t" not in node.names or not node.arguments:
            return node
        return node.substitute("t", PULSE_TIME) if is_time_pulse(node, fields) else None

    return expression.rewritten(timed)


@_once_per_case
def all_edges(case: Case) -> Mapping[Expression, list[Expression]]:
    """The instant of each edge as an expression in the parameters, with the expressions that have it."""
    edges: dict[Expression, list[Expression]] = defaultdict(list)
    # Steps also end where a peak starts to count, and where a formula reads a quantity.
    instants = [*(q.after for q in case.quantities.values() if q.after), *map(case.time_of, case.held_quantities)]
    markers = [call("pulse", Expression("t"), instant, np.inf) for instant in instants]
    for expression in dict.fromkeys([*case.driving_expressions(), *markers]):
        for node in (node for node in expression.walk() if is_time_pulse(node, case.families.readable)):
            for level in node.jump_levels:
                edges[zero_of(node.arguments[0], "t", level)].append(expression)
    return dict(edges)


def _has_time_pulses(case: Case, expression: Expression) -> bool:
    return any(is_time_pulse(node, case.families.readable) for node in expression.walk())


def follows_jumps(case: Case, expression: Expression, points: np.ndarray | None) -> bool:
    """Whether a formula of the fields, at these points or in an integral, changes at once when the data jump."""
    if not pulse_edges(case):
        return False
    of_the_flow = {SPEED, *(case.families[HEAD].fields if case.solves_flow else ())}
    if not of_the_flow.isdisjoint(expression.names) or _has_time_pulses(case, expression):
        return True
    held = [
        wall.facets
        for wall in case.walls
        for family, conditions in wall.conditions.items()
        for field, condition in zip(case.families[family].fields, conditions, strict=True)
        if field in expression.names and condition.kind == "value" and _has_time_pulses(case, condition.data)
    ]
    if points is None or not held:
        return False
    weights = case.mesh.sampling(*case.mesh.locate(points))
    return bool(weights[:, case.mesh.vertices_of(np.concatenate(held))].max() > SAME_INSTANT)


def quantity_follows_jumps(case: Case, name: str) -> bool:
    """Whether a quantity changes at once when the data jump, so that it must not be interpolated across that."""
    quantity = case.quantities[name]
    if quantity.cumulative:
        return False
    if quantity.operands is not None:
        return any(quantity_follows_jumps(case, operand) for operand in quantity.operands)
    points = None if quantity.at is None else np.array([quantity.at])
    return quantity.through is not None or follows_jumps(case, quantity.expression, points)


def jumps_at(case: Case, name: str, instant: float) -> bool:
    """Whether the data jump at this instant, and what the quantity reads jumps with them."""
    data = set(case.driving_expressions())
    edges = [edge.evaluate(case.parameters) for edge, users in all_edges(case).items() if not data.isdisjoint(users)]
    is_an_edge = any(abs(edge - instant) <= SAME_INSTANT * case.time.step for edge in edges)
    return is_an_edge and quantity_follows_jumps(case, name)


def pattern_of(edge: Expression) -> tuple[Expression, float]:
    """The edge as a formula of LEVEL, and that number. All the steps of feed(t - delay) have one pattern."""
    distance, slope = edge.arguments
    level, origin = distance.arguments
    if level.names:
        return edge, 0.0
    return edge.with_arguments([distance.with_arguments([LEVEL, origin]), slope]), float(level.evaluate({}))


def _changes_at(expression: Expression, instant: float, case: Case, generic: Mapping[str, Any]) -> bool:
    """Whether the formula that applies just after the instant differs from the one just before."""
    rng, margin = np.random.default_rng(1), 1e3 * SAME_INSTANT * case.time.step
    length = np.ptp(case.mesh.points)
    values = {name: length * rng.random(512) for name in sorted(expression.names)} | dict(generic)
    values |= {"t": instant + case.time.step * rng.random(512), str(PULSE_TIME.head): instant + margin * np.c_[[-1, 1]]}
    before, after = np.broadcast_to(with_pulse_time(expression, case.families.readable).evaluate(values), (2, 512))
    if expression.varies_in_space and any(node.jumps and node.varies_in_space for node in expression.walk()):
        return True  # the points tried may all miss the place where it acts
    return not (np.allclose(before, after, rtol=1e-12, atol=0) and (before.any() or not expression.varies_in_space))


@_once_per_case
def pulse_edges(case: Case) -> tuple[Expression, ...]:
    """The edges that steps land on.

    BDF2 starts afresh at each one, which costs accuracy. So it leaves out an edge where one pulse ends and an equal
    one begins. That is tested at slightly scattered parameter values, so that it holds for all values.
    """
    edges = all_edges(case)
    if case.time.order == 1:
        return tuple(edges)
    rng = np.random.default_rng(0)
    generic = {name: value * (1 + 1e-2 * rng.random()) or rng.random() for name, value in case.parameters.items()}
    together: dict[float, list[Expression]] = defaultdict(list)
    for edge in edges:
        together[round(float(edge.evaluate(generic)) / case.time.step, 7)].append(edge)
    needless: set[Expression] = set()
    for group in together.values():
        users, instant = [user for edge in group for user in edges[edge]], float(group[0].evaluate(generic))
        meeting = len(set(users)) < len(users)
        if meeting and not any(_changes_at(user, instant, case, generic) for user in set(users)):
            needless.update(group)
    return tuple(edge for edge in edges if edge not in needless)


def _meeting(instants: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """The positions of all the pairs that are closer than `gap`, either way round. A long feed log has few."""
    order = np.flatnonzero(np.isfinite(instants))
    order = order[np.argsort(instants[order])]
    low, high = (
        instants[order].searchsorted(instants[order] - gap),
        instants[order].searchsorted(instants[order] + gap, "right"),
    )
    pairs = [(order[k], other) for k in np.flatnonzero(high - low > 1) for other in order[low[k] : high[k]]]
    first, second = np.array(pairs, dtype=int).reshape(-1, 2).T
    return first, second


def separated(
    time: Time, edges: Sequence[Expression], values: Mapping[str, Any], varied: Iterable[str]
) -> tuple[dict[str, Any], list[str]]:
    """The values, with each varied parameter nudged if an edge that it moves lies on another edge or on an end.

    Merged instants cannot move apart, so the derivative would miss that edge. Also gives the names whose derivative
    is then one-sided, because their edge lies on the start or the end of the run.
    """
    values, one_sided = dict(values), []
    moving = [name for name in varied if any(name in edge.names for edge in edges)]
    for number, name in enumerate(moving):
        instants, probe = np.array([0, time.end, *(edge.evaluate(values) for edge in edges)]), 1e-6 * abs(values[name])
        probe, speeds = probe or 1e-6 * time.step, np.zeros(len(instants))
        for k, edge in ((k, edge) for k, edge in enumerate(edges, 2) if name in edge.names):
            speeds[k] = np.nan_to_num(edge.evaluate({**values, name: values[name] + probe}) - instants[k]) / probe
        first, second = _meeting(instants, 10 * SAME_INSTANT * time.step)
        parting = np.abs(speeds[first] - speeds[second])
        matter = (parting > 1e-4 * np.abs(speeds).max()) & (instants[second] >= -time.step * SAME_INSTANT)
        if matter.any():
            inwards = speeds[second[matter & (first == 0)]].sum() or -speeds[second[matter & (first == 1)]].sum()
            values[name] += np.copysign((1 + 0.37 * number) * _NUDGE * time.step / parting[matter].min(), inwards or 1)
            one_sided += [name] * bool(inwards)
    return values, one_sided
