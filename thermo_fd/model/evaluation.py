"""A case's expressions as numbers, over its mesh and its time steps, without solving.

A field that an expression uses has its initial value here, and a speed that is still to be solved for is 1.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from thermo_fd.model.case import Case, role_of
from thermo_fd.model.fields import FREE_SHARE, SPEED
from thermo_fd.model.formulas.expressions import COORDINATES, Expression, call, region_of
from thermo_fd.model.timing.edges import PULSE_TIME, with_pulse_time
from thermo_fd.model.timing.timegrid import TimeGrid

# These are constant on each cell, so that they can jump between layers. The others are given at the vertices.
ON_CELLS = (
    "K",
    "D",
    "porosity",
    "dispersivity",
    "dispersivity_across",
    "conductivity",
    "heat_capacity",
    "heat_dispersivity",
)
_MOST_VALUES = 2_000_000

Values = Mapping[str, Any]


def on_vertices(case: Case, values: Values) -> dict[str, Any]:
    """The case's parameters with these values. One that is a function of points becomes an array over the vertices."""
    return {**case.parameters, **{name: v(case.mesh.points) if callable(v) else v for name, v in values.items()}}


def evaluate_at(case: Case, expression: Expression, points: np.ndarray, values: Values, time: Any) -> np.ndarray:
    """One value per point. A column of times gives a row for each. `values` may have a field at the vertices."""
    known = {"t": time, **dict(zip(COORDINATES, points.T, strict=False))}
    for name in expression.names.difference(known):
        if name in values:
            is_field = np.shape(values[name]) == case.mesh.points.shape[:1]
            known[name] = case.mesh.interpolate(values[name], points) if is_field else values[name]
        elif name in case.given:
            known[name] = case.given[name].at(points)
        elif (region := region_of(name)) is not None:
            known[name] = case.mesh.share_of_region(region, points)
        elif name == FREE_SHARE:
            volumes = [
                pair
                for site in case.families.of_kind("deposit")
                for pair in zip(case.coefficients["deposit_volume"], site.initial, strict=True)
            ]
            known[name] = 1 - sum(evaluate_at(case, call("*", *pair), points, values, 0.0) for pair in volumes)
        elif name == SPEED and name in case.families.derived:
            known[name] = 1.0
        else:
            family, row = case.families.owners[name]
            known[name] = evaluate_at(case, family.initial[row], points, values, 0.0)
    return np.broadcast_to(expression.evaluate(known), np.broadcast_shapes(np.shape(time), (len(points),)))


def points_of(case: Case, coefficient: str, values: Values) -> np.ndarray:
    """Where the steps read it. Any points do for one that is uniform, which spares a large mesh its centres."""
    varies = not all(is_uniform(case, entry, values) for entry in case.coefficients.get(coefficient, ()))
    return case.mesh.centres if varies and role_of(coefficient) in ON_CELLS else case.mesh.points


def is_uniform(case: Case, expression: Expression, values: Values) -> bool:
    return all(name == "t" or (name in values and not np.ndim(values[name])) for name in expression.names)


def stays_uniform(case: Case, values: Values) -> bool:
    """Whether it is a vessel, or has size classes and is one in all but name. No mesh then adds any error."""
    if case.vessel or not case.classes.per_doubling:
        return case.vessel
    closed = all(
        c.kind in ("no-flux", "insulated") for w in case.openings for own in w.conditions.values() for c in own
    )
    read = [*case.driving_expressions(), *case.initial, *(quantity.expression for quantity in case.quantities.values())]
    read += [source.value for source in case.settings.observations]
    varies = any(entry.varies_in_space for entry in read) or any(callable(v) or np.ndim(v) for v in values.values())
    return closed and not varies and case.flow not in case.live_terms({**case.parameters, **values}, values)


def in_steps(
    case: Case, expression: Expression, points: np.ndarray, values: Values, times: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """An array over (step, point), as the steps read it. `times` are those of the time grid."""
    middles, ends = 0.618 * times[steps, None] + 0.382 * times[steps + 1, None], times[steps + 1, None]
    timed = with_pulse_time(expression, case.families.readable)
    return evaluate_at(case, timed, points, {**values, str(PULSE_TIME.head): middles}, ends)


def over_the_run(
    case: Case, expression: Expression, points: np.ndarray, values: Values
) -> tuple[np.ndarray, np.ndarray]:
    """Some times, and the values there, over (time, point). Just one time or point where it does not vary.

    Every step is read if that is cheap. Otherwise they are spread, with at least one in each pulse.
    """
    points = points[:1] if is_uniform(case, expression, values) else points
    if "t" not in expression.names:
        return np.zeros(1), evaluate_at(case, expression, points, values, 0.0)[None]
    grid = TimeGrid.of(case, values)
    count = min(grid.steps, max(16, _MOST_VALUES // (len(points) * max(1, expression.size // 10))))
    steps = np.union1d(np.linspace(0, grid.steps - 1, count).round().astype(int), grid.firsts[:-1])
    return grid.times[steps + 1], in_steps(case, expression, points, values, grid.times, steps)


def coefficient_range(case: Case, coefficient: str, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each of a coefficient's entries, over space and time."""
    entries, points = case.coefficients.get(coefficient, ()), points_of(case, coefficient, values)
    ranges = [(found.min(), found.max()) for found in (over_the_run(case, e, points, values)[1] for e in entries)]
    least, greatest = np.reshape(ranges, (-1, 2)).T
    return least, greatest


def largest(case: Case, coefficient: str, values: Values) -> np.ndarray:
    return np.maximum(*np.abs(coefficient_range(case, coefficient, values)))
