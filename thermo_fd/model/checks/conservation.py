"""Warnings of mass or water that appears or vanishes with no flux."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from thermo_fd.doubts import Doubt, Kind
from thermo_fd.model.case import Case, Substance
from thermo_fd.model.checks.scales import sampled_times
from thermo_fd.model.evaluation import Values, evaluate_at, is_uniform
from thermo_fd.model.fields import CARRIED
from thermo_fd.model.formulas.expressions import ONE, Expression, call
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.geometry.meshing import about_twice_as_coarse

# Under this share of the mass or of the flow, a loss is no larger than the errors that users accept.
_NOTABLE = 2e-3
# The printed coupling changes the mass of the paper's own cases, which have no flow, by less than this.
_USUAL_IN_THE_PAPER = 0.1
# The linear solves leave about 1e-11 in each step.
_WORST_CLOSURE = 1e-6
# Along each axis, the water is balanced in this many boxes. Within a box, the errors of its cells cancel.
_BOXES = {1: 1024, 2: 4, 3: 4}
_ENOUGH_CELLS = 50_000
# A mesh from a file has no coarser twin. Every rank checks all of it, so that must take little memory.
_CELLS_AT_ONCE = 20_000
_MOST_CELLS_OVER_TIMES = 2_000_000


class _Leak(NamedTuple):
    """A key whose term shows as this `entry` of the balance. It is worth a warning from this `share` on."""

    entry: str
    key: str
    cause: str
    share: float = _NOTABLE


def _leaks(case: Case, substance: Substance) -> Iterator[_Leak]:
    moving, live = substance.families[0], case.live_terms(case.parameters)
    table = "medium" if moving.kind == "mobile" else f"solutes.{moving.name}"
    if case.changes(case.stored(moving).outside):
        remedy = f'Write the isotherm itself as {table}.sorbed, such as "1.5 * {moving.name}^0.5", which keeps the mass'
        yield _Leak("medium_change", f"{table}.retardation", f"uses its own field. {remedy}")
    if moving.kind == "heat" and "medium_change" in substance.totals:
        yield _Leak("medium_change", "medium.heat_capacity", "changes. Keep it fixed")
    if moving.kind in (*CARRIED, "head") and case.changes(case.coefficients.get("porosity", ())):
        cause = "changes while the flow does not"
        if case.porosity_drives_flow:
            cause = "changes, and what is sorbed or deposited counts per volume of pores"
        remedy = "Give the clean porosity, and let medium.deposit_volume fill the pores"
        yield _Leak("medium_change", "medium.porosity", f"{cause}. {remedy}")
    if moving.kind == "mobile" and "F" in live and "coupling" not in case.written["model"]:
        cause = 'drifts the colloids as the paper prints it. Set model.coupling to "conservative", or to "printed"'
        yield _Leak(
            "coupling", "model.F", cause, _NOTABLE if case.solves_flow or case.flow in live else _USUAL_IN_THE_PAPER
        )


def may_lose_mass(case: Case) -> bool:
    """Beyond what the paper's own system does."""
    return any(leak.share == _NOTABLE for substance in case.substances for leak in _leaks(case, substance))


def balance_warnings(
    case: Case, substance: Substance, entries: Mapping[str, np.ndarray], closure: float
) -> Iterator[Doubt]:
    """`entries` has the substance's amounts and totals at every time level."""
    moving = substance.families[0]
    what = {"mobile": "the colloids' mass", "heat": "the heat", "head": "the water"}.get(moving.kind, moving.name)
    if closure > _WORST_CLOSURE:
        text = f"The balance of {what} does not close: {closure:.2g} of it is not accounted for, so a solve went wrong."
        yield Doubt(Kind.MASS, "solver", f"{text} Try another time.step.")
    supplied = sum(entries[name][0] for name in substance.amounts) + entries["in"][-1] + max(entries["source"].max(), 0)
    for leak in _leaks(case, substance):
        made = entries[leak.entry]
        worst = made[-1] if abs(made[-1]) > 0.5 * np.abs(made).max() else made[np.abs(made).argmax()]
        if abs(worst) > leak.share * supplied > 0:
            share = f"{abs(worst) / supplied:.1%}" if abs(worst) < supplied else "Over 100%"
            yield Doubt(
                Kind.MASS,
                leak.key,
                f"{share} of {what} is {'made' if worst > 0 else 'lost'} with no flux "
                f"({leak.entry} in the balance), because {leak.key} {leak.cause}.",
            )


def _water_made(case: Case, mesh: Mesh, flux: list[Expression], values: Values, time: float) -> np.ndarray:
    """What the boxes make of the flow, as a share of it, by two rules. Where those differ, it is their own error."""
    count, low, extent = _BOXES[mesh.dimension], mesh.points.min(axis=0), np.ptp(mesh.points, axis=0)

    def at(points: np.ndarray) -> np.ndarray:
        return np.column_stack([evaluate_at(case, component, points, values, time) for component in flux])

    at_vertices, made, flow = at(mesh.points), np.zeros((2, count**mesh.dimension)), 0.0
    for piece in mesh.pieces(_CELLS_AT_ONCE):
        places = ((piece.centres - low) / extent * count).astype(int)
        boxes = np.ravel_multi_index(tuple(places.T), (count,) * mesh.dimension, mode="clip")
        by_vertices, by_facets = np.zeros((2, piece.cell_count))
        for corner, slope in zip(piece.cells.T, piece.slopes.transpose(1, 0, 2), strict=True):
            by_vertices += np.einsum("cd,cd->c", slope, at_vertices[corner])
            if has_facets := mesh.is_simplicial and mesh.dimension > 1:
                opposite = piece.centres + (piece.centres - mesh.points[corner]) / mesh.dimension
                by_facets -= mesh.dimension * np.einsum("cd,cd->c", slope, at(opposite))
        rules = by_vertices, by_facets if has_facets else by_vertices
        made += [np.bincount(boxes, rule * piece.volumes, made.shape[1]) for rule in rules]
        flow += (piece.volumes @ np.abs(at(piece.centres)) / extent).sum()
    return np.abs(made).sum(axis=1) / ((np.abs(at_vertices).max() if mesh.dimension == 1 else flow) or np.inf)


def water_warnings(case: Case, values: Values) -> Iterator[Doubt]:
    flux, porosity = list(case.coefficients[case.flow]), case.coefficients.get("porosity", (ONE,))[0]
    if case.flow == "velocity":
        flux = [call("*", porosity, component) for component in flux]
    if case.axisymmetric:
        flux = [call("*", Expression("x"), component) for component in flux]
    if case.flow not in case.live_terms(values) or all(is_uniform(case, component, values) for component in flux):
        return
    times, mesh = sampled_times(case, values, flux), case.mesh
    while mesh.cell_count > _ENOUGH_CELLS and (coarser := about_twice_as_coarse(mesh)):
        mesh = coarser[0]
    times = times[:: 1 + len(times) * mesh.cell_count // _MOST_CELLS_OVER_TIMES]
    least, most = sorted(max((_water_made(case, mesh, flux, values, time) for time in times), key=min))
    if least > max(5 * _NOTABLE, 0.7 * most):
        key, remedy = "medium.darcy_flux", "Give a medium.darcy_flux with no divergence"
        if case.flow == "velocity":
            key, remedy = "model.velocity", "Where the porosity varies, give medium.darcy_flux in its place"
            remedy = (
                remedy if porosity.varies_in_space else "Give a velocity, or a medium.darcy_flux, with no divergence"
            )
        yield Doubt(
            Kind.MASS,
            key,
            f"{key}: this flow makes water or loses it, about {least:.0%} of what it carries, so even a uniform tracer "
            f"does not stay uniform. {remedy}.",
        )
