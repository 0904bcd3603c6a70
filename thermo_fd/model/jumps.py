"""Jumps in space as ramps one cell wide.

A jump that is sampled at the vertices moves to the nearest one. That error is of first order, and a coarser mesh may
make just the same one. A ramp gives each vertex its share of either side, and so keeps the jump's place and its mass.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from thermo_fd.model.case import Case
from thermo_fd.model.data import data_of, with_data
from thermo_fd.model.evaluation import evaluate_at
from thermo_fd.model.formulas.expressions import Expression, call, subtract

_MOST_LEVELS = 200


def is_fixed_in_space(case: Case, node: Expression) -> bool:
    """Whether this is a pulse or a stepwise curve in space, which neither time nor the solution moves."""
    still = "t" not in node.names and not case.families.used_by([node])
    return node.jumps and node.varies_in_space and still and len(node.jump_levels) <= _MOST_LEVELS


def has_jumps(case: Case, on_cells: bool = False) -> bool:
    """In any datum, or else in a coefficient that is constant `on_cells`."""
    data = data_of(case, quantities=not on_cells).items()
    formulas = [formula for site, own in data if site.on_cells or not on_cells for formula in own]
    return any(is_fixed_in_space(case, node) for formula in formulas for node in formula.walk())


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


def _as_ramps(case: Case, node: Expression, on_cells: bool, cells: float) -> Expression:
    argument = node.arguments[0]
    if node.curve is None:
        start, levels, rises = 0.0, list(node.arguments[1:]), [1.0, -1.0]
    else:
        changes = np.diff(node.curve.values)
        start, levels, rises = float(node.curve.values[0]), node.jump_levels, changes[changes != 0].tolist()
    widths = [cells * _ramp_width(case, argument, level, on_cells) for level in levels]
    result = Expression(start)
    for level, rise, width in zip(levels, rises, widths, strict=True):
        if width:
            passed = call("min", 1, call("max", 0, call("+", 0.5, call("/", subtract(argument, level), width))))
        else:
            passed = call("pulse", argument, level, 1e300)
        result = call("+", result, call("*", rise, passed))
    return result.written_at(node.key) if any(widths) else node


def ramped(
    case: Case, formula: Expression, on_cells: bool, cells: float = 1.0, moved_by: Collection[str] | None = None
) -> Expression:
    """With ramps so many `cells` wide: for all its jumps, or for those that are `moved_by` some parameters."""

    def rule(node: Expression) -> Expression | None:
        if not (node.arguments and node.varies_in_space):
            return node
        is_due = is_fixed_in_space(case, node) and (moved_by is None or not node.names.isdisjoint(moved_by))
        return _as_ramps(case, node, on_cells, cells) if is_due else None

    return formula.rewritten(rule)


def as_sampled(case: Case) -> Case:
    """The case that the solver reads: with ramps, if it asks for them."""
    return with_data(case, lambda formula, site: ramped(case, formula, site.on_cells)) if case.averaged_jumps else case
