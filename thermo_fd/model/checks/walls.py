"""Whether each wall's condition, for each field, suits the way that the water crosses it.

A given flow is checked here before the run. A solved one is checked by the same rules from the run's gauges.
"""

from collections.abc import Iterator

import numpy as np

from thermo_fd.doubts import Doubt, Kind
from thermo_fd.model.case import ELSEWHERE, Case, Wall
from thermo_fd.model.checks.flow import is_open
from thermo_fd.model.checks.scales import sampled_times
from thermo_fd.model.evaluation import Values, evaluate_at
from thermo_fd.model.fields import CARRIED, Family
from thermo_fd.model.formulas.expressions import ZERO
from thermo_fd.model.geometry.mesh import find_rows

# A flow through a wall under this share of the fastest flow is the roughness of a curved wall.
CROSSING = 0.05


def _has_a_temperature_to_carry(case: Case) -> bool:
    heat = case.families["theta"]
    is_set = any(place.conditions["theta"][0].kind != "insulated" for place in case.openings)
    return case.carries_heat and (is_set or heat.initial[0].varies_in_space or heat.source[0] != ZERO)


def possible_faults(case: Case, wall: Wall, family: Family) -> Iterator[str]:
    """Those that the wall's condition has if the water crosses it the wrong way.

    backflow: water enters where the value that it brings is not given. pile-up: it leaves a wall that is closed by
    default. feed: none enters where something is fed.
    """
    conditions = wall.conditions[family.name]
    kinds = {condition.kind for condition in conditions}
    if "outflow" in kinds or ("insulated" in kinds and _has_a_temperature_to_carry(case)):
        yield "backflow"
    elif family.kind == "solute" and not conditions[0].stated:
        yield "pile-up"
    if any(condition.kind == "inflow" and condition.data != ZERO for condition in conditions):
        yield "feed"


def complaint(case: Case, fault: str, key: str) -> str:
    """`key` is that of the condition, and ends with the family's name."""
    name = key.rpartition(".")[2]
    if fault == "feed":
        remedy = "Give the wall a head, and the water a way out." if case.solves_flow else "Check the sign of the flow."
        return f"{key} is an inflow, but no water enters there. {remedy}"
    if fault == "pile-up":
        cause = f"{name} piles up where the water leaves"
        return f'{key}: not given, so it is "no-flux", and {cause}. Write "outflow" there.'
    if name == "theta":
        cause = "and brings in whatever temperature the wall has. Write { inflow = ... } with the water's own"
        return f'{key} is "insulated", but water enters there, {cause}.'
    return (
        f'{key} is an "outflow", but water enters there, and brings in whatever value the wall has. '
        "Write { inflow = 0 } for clean water: that wall still lets out what reaches it."
    )


def _outward_flow(case: Case, wall: Wall, values: Values) -> tuple[bool, bool]:
    """Whether the water ever enters through the wall, and whether it ever leaves."""
    mesh, flow = case.mesh, list(case.coefficients[case.flow])
    middles, times = mesh.points[mesh.exterior[0][wall.facets]].mean(axis=1), sampled_times(case, values, flow)[:, None]
    at_wall, inside = (
        np.array([evaluate_at(case, entry, points, values, times) for entry in flow])
        for points in (middles, mesh.sample.centres[:: 1 + mesh.sample.cell_count // 500])
    )
    outward = np.einsum("dtf,fd->tf", at_wall, mesh.normals[wall.facets])
    least = CROSSING * np.linalg.norm(inside, axis=0).max(axis=1, keepdims=True)
    return bool((outward < -least).any()), bool((outward > least).any())


def water_enters_an_outflow(case: Case) -> bool:
    outflows = [wall for wall in case.walls if any(c.kind == "outflow" for c in wall.conditions["u"])]
    return any(_outward_flow(case, wall, case.parameters)[0] for wall in outflows)


def _wall_keys(case: Case, wall: Wall, family: str) -> list[str]:
    if wall.name != ELSEWHERE:
        return [f"boundary.{wall.name}.{family}"]
    own = case.mesh.exterior[0][wall.facets]
    names = [name for name, facets in case.mesh.boundaries.items() if (find_rows(own, facets) >= 0).any()]
    return [f"boundary.{name}.{family}" for name in [n for n in names if not n.isdigit()] or names] or [
        f"{family} on the walls that have no name in the mesh"
    ]


def wall_warnings(case: Case, values: Values) -> Iterator[Doubt]:
    is_given = case.flow in case.live_terms(values)
    flows = is_given or case.solves_flow
    crossing = [_outward_flow(case, wall, values) if is_given else (False, False) for wall in case.walls]
    for family in case.families.of_kind(*CARRIED, "heat"):
        conditions = [c for place in case.openings for c in place.conditions[family.name]]
        is_fed, absorbing = any(c.stated and (c.kind == "outflow" or c.data != ZERO) for c in conditions), []
        for wall, (enters, leaves) in zip(case.walls, crossing, strict=True):
            keys, own = _wall_keys(case, wall, family.name), wall.conditions[family.name]
            may_cross = case.solves_flow and is_open(wall)  # which way it goes is seen during the run
            faults = {"backflow": enters, "pile-up": leaves, "feed": flows and not (enters or may_cross)}
            if not flows and any(condition.kind == "inflow" for condition in own):
                text = f"{keys[0]} is an inflow, but nothing enters without a model.velocity."
                yield Doubt(Kind.MEANING, keys[0], text)
            for fault in filter(faults.get, possible_faults(case, wall, family)):
                yield Doubt(Kind.MEANING, keys[0], complaint(case, fault, ", ".join(keys)))
            if not own[0].stated and family.kind == "mobile" and flows and (is_fed or enters or leaves or may_cross):
                absorbing += keys
        if absorbing:
            yield Doubt(
                Kind.MEANING,
                absorbing[0],
                f"{', '.join(absorbing)}: not given, so u = 0 there, and that absorbs the colloids. Write "
                '"outflow" where the water leaves, "no-flux" on a solid wall, or { value = 0 } if you mean it.',
            )
