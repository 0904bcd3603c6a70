"""Checks of a case's values on its mesh, made before anything is solved."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from thermo_fd.errors import InputError
from thermo_fd.model.case import Case
from thermo_fd.model.expressions import COORDINATES, Expression
from thermo_fd.model.timegrid import is_time_pulse

POSITIVE = ("K", "D", "capacity")
NON_NEGATIVE = ("A", "B", "rate", "decay", "deposit_decay")
ON_CELLS = ("K", "D")
_MEANINGS = {"K": "a conductivity", "D": "a diffusivity", "capacity": "a capacity"}
_SAMPLED_TIMES = 16


def evaluate_at(expression: Expression, points: np.ndarray, values: Mapping[str, Any], time: float) -> np.ndarray:
    result = expression.evaluate({**values, **dict(zip(COORDINATES, points.T, strict=False)), "t": time})
    return np.broadcast_to(result, len(points))


def _samples(
    case: Case, expression: Expression, points: np.ndarray, values: Mapping[str, Any]
) -> Iterator[tuple[float, np.ndarray]]:
    """An expression's values at times spread over the steps. The first step reads it after t = 0."""
    first = min(case.time.step, case.time.end)
    for time in np.linspace(first, case.time.end, _SAMPLED_TIMES if "t" in expression.names else 1):
        yield time, evaluate_at(expression, points if expression.varies_in_space else points[:1], values, time)


def _places(case: Case, family: str) -> np.ndarray:
    return case.mesh.centres if family in ON_CELLS else case.mesh.points


def coefficient_range(case: Case, family: str, values: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each of a coefficient's entries, over space and time."""
    ranges = [
        [(found.min(), found.max()) for _, found in _samples(case, entry, _places(case, family), values)]
        for entry in case.coefficients.get(family, ())
    ]
    return np.array([np.min(r) for r in ranges]), np.array([np.max(r) for r in ranges])


def largest(case: Case, family: str, values: Mapping[str, Any]) -> np.ndarray:
    return np.maximum(*np.abs(coefficient_range(case, family, values)))


def _require(good: np.ndarray, expression: Expression, points: np.ndarray, time: float, cause: str) -> None:
    if good.all():
        return
    point = points[np.argmin(good)]
    where = [f"{n} = {x:.4g}" for n, x in zip(COORDINATES, point, strict=False) if expression.varies_in_space]
    where += [f"t = {time:.4g}"] if "t" in expression.names else []
    raise InputError(f"{expression.key}: {cause}{' at ' if where else ''}{', '.join(where)}.")


def check_values(case: Case, values: Mapping[str, float]) -> None:
    """Refuse an expression that is undefined on the mesh, or a coefficient that is not physical."""
    mesh, undefined = case.mesh, "the expression is undefined or infinite"
    for expression in case.initial:
        _require(np.isfinite(evaluate_at(expression, mesh.points, values, 0.0)), expression, mesh.points, 0, undefined)
    work = [(name, entry, _places(case, name)) for name, family in case.coefficients.items() for entry in family]
    work += [("", expression, mesh.points) for expression in case.source]
    for wall in case.walls:
        points = mesh.points[np.unique(mesh.exterior[0][wall.facets])]
        work += [("", condition.data, points) for condition in (wall.conditions.theta, *wall.conditions.u)]
    for family, expression, points in work:
        for time, found in _samples(case, expression, points, values):
            _require(np.isfinite(found), expression, points, time, undefined)
            if family in POSITIVE:
                cause = f"{_MEANINGS[family]} must be positive, but it is {found[np.argmin(found > 0)]:.4g}"
                _require(found > 0, expression, points, time, cause)
            if family in NON_NEGATIVE:
                cause = f"a rate cannot be negative, but it is {found[np.argmin(found >= 0)]:.4g}"
                _require(found >= 0, expression, points, time, cause)
    for expression in case.data_error.values():
        if not 0 <= expression.evaluate(values) < np.inf:
            raise InputError(f"{expression.key}: a distance must be finite and cannot be negative.")


def check_quantities(case: Case) -> None:
    for quantity in case.quantities.values():
        key = quantity.expression.key.removesuffix(".value")
        if quantity.at is not None and case.mesh.locate(np.array([quantity.at]))[0][0] < 0:
            raise InputError(f"{key}.at: the point {list(quantity.at)} is outside the mesh.")
        points = case.mesh.centres if quantity.at is None else np.array([quantity.at])
        known = {*case.parameters, *COORDINATES, "t"}
        for node in quantity.expression.walk():
            if node.names <= known and node.arguments:
                part = Expression(node.head, node.arguments, quantity.expression.key)
                found = evaluate_at(
                    part, points if part.varies_in_space else points[:1], case.parameters, case.time.end
                )
                _require(~np.isnan(found), part, points, case.time.end, "the expression is undefined")


def parameters_in_jumps(case: Case) -> set[str]:
    """The parameters that move a jump across the mesh. No derivative of the discrete model sees that."""
    driving = [node for expression in case.driving_expressions() for node in expression.walk()]
    others = [*case.initial, *(quantity.expression for quantity in case.quantities.values())]
    nodes = [node for node in driving if not is_time_pulse(node)] + [node for e in others for node in e.walk()]
    return {name for node in nodes if node.head == "pulse" and node.arguments for name in node.names}
