"""A case's dimensionless numbers."""

import numpy as np

from thermo_fd.model.case import Case
from thermo_fd.model.evaluation import Values, coefficient_range, evaluate_at, largest
from thermo_fd.model.fields import CARRIED, Family
from thermo_fd.model.formulas.expressions import ONE, ZERO, Expression, call
from thermo_fd.model.timing.timegrid import TimeGrid

# Only a size is wanted of the data, so a few times will do.
_SAMPLED_TIMES = 8
# They are read between their jumps too. A long feed log is thinned to about this many.
_MOST_INTERVALS = 50


def pore_velocity(case: Case) -> list[Expression]:
    if case.flow == "velocity":
        return list(case.coefficients["velocity"])
    return [call("/", flux, case.coefficients.get("porosity", (ONE,))[0]) for flux in case.coefficients["darcy_flux"]]


def sampled_times(case: Case, values: Values, expressions: list[Expression]) -> np.ndarray:
    """Times spread over the run, and one in each pulse. Just one if none of the expressions changes."""
    if not any("t" in expression.names for expression in expressions):
        return np.zeros(1)
    grid = TimeGrid.of(case, values)
    middles = [(interval.start + interval.stop) / 2 for interval in grid.intervals]
    spread = np.linspace(grid.times[1], case.time.end, _SAMPLED_TIMES) * (1 - 1e-9)
    return np.union1d(spread, middles[:: 1 + len(middles) // _MOST_INTERVALS])


def _diffusivities(case: Case, family: Family) -> tuple[list[Expression], Expression]:
    """Each field's diffusivity, and the dispersivity along the flow."""
    if family.kind == "heat":
        return list(case.coefficients["K"]), case.coefficients.get("heat_dispersivity", (ZERO,))[0]
    return list(dict.fromkeys(case.diffusivities(family))), case.coefficients.get("dispersivity", (ZERO,))[0]


def cell_peclet(case: Case, values: Values, family: Family) -> float:
    """The largest |velocity| × (the cell's length along it) / diffusivity. P1 elements oscillate above 2."""
    mesh, worst = case.mesh.sample, 0.0
    if case.flow not in case.live_terms(values) or not (family.kind in CARRIED or case.carries_heat):
        return worst
    (diffusivities, dispersivity), flow = _diffusivities(case, family), pore_velocity(case)
    if family.kind == "heat" and "heat_capacity" in case.coefficients:
        flow = [call("*", speed, case.coefficients["porosity"][0]) for speed in flow]
    for time in sampled_times(case, values, [*flow, *diffusivities, dispersivity]):
        along, *rest = (evaluate_at(case, e, mesh.centres, values, time) for e in (dispersivity, *flow, *diffusivities))
        velocity, least = np.array(rest[: len(flow)]), np.min(rest[len(flow) :], axis=0)
        travel = np.ptp(np.einsum("cad,dc->ca", mesh.points[mesh.cells], velocity), axis=1)
        spreading = np.maximum(least + along * np.linalg.norm(velocity, axis=0), 1e-12 * travel.max() + 1e-300)
        worst = max(worst, float((travel / spreading).max()))
    return worst


def largest_cell_peclet(case: Case, values: Values) -> float:
    return max(cell_peclet(case, values, family) for family in case.families if family.has_walls)


def dimensionless_numbers(case: Case) -> dict[str, float]:
    values, mesh, end, families = case.parameters, case.mesh, case.time.end, case.families
    length = float(np.ptp(mesh.points, axis=0).max())
    initial = families.split(np.array([evaluate_at(case, e, mesh.points, values, 0.0) for e in case.initial]))
    mobile = np.abs(initial["u"]).max(axis=1)
    speed = np.linalg.norm(largest(case, case.flow, values))
    if case.flow == "darcy_flux":
        speed /= coefficient_range(case, "porosity", values)[0].min(initial=1)
    dispersion = speed * largest(case, "dispersivity", values).sum()
    least_k, least_d = (coefficient_range(case, name, values)[0] for name in "KD")
    least_d = np.where(least_d + dispersion > 0, least_d + dispersion, np.inf)

    def fastest(role: str) -> float:
        return max(largest(case, site.coefficients[role], values).max() for site in families.of_kind("deposit"))

    numbers = {
        "Fourier, heat: K end / L²": largest(case, "K", values).max() * end / length**2,
        "Fourier, colloids: D end / L²": (largest(case, "D", values).max() + dispersion) * end / length**2,
        "Péclet: |velocity| L / D": speed * length / least_d.min(),
        "cell Péclet: |velocity| h / D": cell_peclet(case, values, families["u"]),
        "Soret: F Δθ / D at the start": (largest(case, "F", values) / least_d).max() * np.ptp(initial["theta"]),
        "Dufour: Σ T u / K at the start": largest(case, "T", values) @ mobile / least_k.min(),
        "Damköhler, deposition: A end": fastest("A") * end,
        "Damköhler, release: B end": fastest("B") * end,
    }
    if case.aggregation:
        met = mobile >= 1e-3 * mobile.max() if case.classes.per_doubling else slice(None)  # most classes start empty
        collisions = (case.aggregation.kernel @ mobile)[met].max() * largest(case, "rate", values).max()
        numbers["Damköhler, aggregation: β u end"] = collisions * end
    if case.mollifier:
        numbers["mollifier width / h"] = case.mollifier.width / mesh.h
    return {name: float(number) for name, number in numbers.items() if number}
