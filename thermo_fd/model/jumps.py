"""Jumps in space as ramps one cell wide.

A jump that is sampled at the vertices moves to the nearest one. That error is of first order, and a coarser mesh may
make just the same one. A ramp gives each vertex its share of either side, and so keeps the jump's place and its mass.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from thermo_fd.model.case import Case, role_of
from thermo_fd.model.evaluation import ON_CELLS, evaluate_at
from thermo_fd.model.formulas.expressions import Expression, call, subtract

_MOST_LEVELS = 200


def is_fixed_in_space(case: Case, node: Expression) -> bool:
    """Whether this is a pulse or a stepwise curve in space, which neither time nor the solution moves."""
    still = "t" not in node.names and not case.families.used_by([node])
    return node.jumps and node.varies_in_space and still and len(node.jump_levels) <= _MOST_LEVELS


def _formulas(case: Case) -> list[Expression]:
    return [*case.driving_expressions(), *case.initial, *(quantity.expression for quantity in case.quantities.values())]


def has_jumps(case: Case) -> bool:
    varying = (formula for formula in _formulas(case) if formula.varies_in_space)
    return any(is_fixed_in_space(case, node) for formula in varying for node in formula.walk())


def _ramp_width(case: Case, argument: Expression, level: Expression, on_cells: bool) -> float:
    """How much the argument changes across a cell where it passes the level. Zero if that needs no ramp."""
    mesh = case.mesh
    excess = evaluate_at(case, subtract(argument, level), mesh.points, case.parameters, 0.0)[mesh.cells]
    low, high = excess.min(axis=1), excess.max(axis=1)
    margin = 1e-6 * (high - low)
    inside = (low < -margin).any() and (high > margin).any()
    # A coefficient on the cells is exact where the jump lies on their faces.
    cut = (low < -margin) & (high > margin) if on_cells else (low <= margin) & (high >= -margin)
    return float(np.median((high - low)[cut])) if inside and cut.any() else 0.0


def _as_ramps(case: Case, node: Expression, on_cells: bool, shift: float) -> Expression:
    argument = node.arguments[0]
    if node.curve is None:
        start, levels, rises = 0.0, list(node.arguments[1:]), [1.0, -1.0]
    else:
        changes = np.diff(node.curve.values)
        start, levels, rises = float(node.curve.values[0]), node.jump_levels, changes[changes != 0].tolist()
    widths = [_ramp_width(case, argument, level, on_cells) for level in levels]
    result = Expression(start)
    for level, rise, width in zip(levels, rises, widths, strict=True):
        if width:
            passed = call("min", 1, call("max", 0, call("+", 0.5 + shift, call("/", subtract(argument, level), width))))
        else:
            passed = call("pulse", argument, level, 1e300)
        result = call("+", result, call("*", rise, passed))
    return result.written_at(node.key) if any(widths) else node


def _ramped(case: Case, expression: Expression, on_cells: bool = False, shift: float = 0.0) -> Expression:
    """Each ramp is moved by `shift` times its width."""

    def ramped(node: Expression) -> Expression | None:
        if not (node.arguments and node.varies_in_space):
            return node
        return _as_ramps(case, node, on_cells, shift) if is_fixed_in_space(case, node) else None

    return expression.rewritten(ramped)


def with_ramps(case: Case) -> Case:
    """The case itself, if it has no jump that needs one."""

    def each(expressions: Iterable[Expression], on_cells: bool = False) -> tuple[Expression, ...]:
        return tuple(_ramped(case, expression, on_cells) for expression in expressions)

    if not has_jumps(case):
        return case
    families = tuple(replace(f, initial=each(f.initial), source=each(f.source)) for f in case.families)
    boundaries = {
        wall: {name: tuple(replace(c, data=_ramped(case, c.data)) for c in group) for name, group in conditions.items()}
        for wall, conditions in case.boundaries.items()
    }
    ramped = replace(
        case,
        families=replace(case.families, members=families),
        coefficients={name: each(group, role_of(name) in ON_CELLS) for name, group in case.coefficients.items()},
        boundaries=boundaries,
        quantities={
            name: q if q.at else replace(q, expression=_ramped(case, q.expression, on_cells=True))
            for name, q in case.quantities.items()
        },
    )
    return case if _formulas(ramped) == _formulas(case) else ramped


def with_jumps_moved(case: Case) -> Case:
    """With ramps, but where a coefficient on the cells jumps inside them, its lower side gains a whole cell.

    Such a cell resists as neither side does, nor as their mean. The truth is less than that move away.
    """

    def lowered(entry: Expression) -> Expression:
        forth, back = (_ramped(case, entry, on_cells=True, shift=shift) for shift in (1.0, -1.0))
        return forth if forth == back else call("min", forth, back).written_at(entry.key)

    ramped = with_ramps(case)
    moved = {name: tuple(map(lowered, group)) for name, group in case.coefficients.items() if role_of(name) in ON_CELLS}
    return replace(ramped, coefficients={**ramped.coefficients, **moved}, averaged_jumps=False)
