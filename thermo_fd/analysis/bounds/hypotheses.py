"""Whether a case meets the hypotheses of the paper's theorems, and what still holds where it does not."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from thermo_fd.analysis.bounds.gronwall import beyond_gronwall
from thermo_fd.analysis.bounds.refinement import is_asymptotic
from thermo_fd.model.case import Case, Wall
from thermo_fd.model.checks.health import Ailment
from thermo_fd.model.checks.resolution import missed_data
from thermo_fd.model.checks.scales import pore_velocity
from thermo_fd.model.evaluation import Values, coefficient_range, evaluate_at
from thermo_fd.model.fields import HEAD
from thermo_fd.model.formulas.expressions import ZERO, Expression
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.quadrature.means import jumping_inside_cells

_ONLY_AN_ESTIMATE = "C4 and C5 still hold, but the space and time parts are then estimates from the observed orders."
# If one of these fails, the refined runs share the fault, so the bound may be far under the true error.
DECISIVE = "resolved data", "jumps on cell faces", "a stable run"


@dataclass(frozen=True)
class Hypothesis:
    name: str
    holds: bool
    detail: str


def _misfits(case: Case, values: Values, wall: Wall) -> Iterator[str]:
    """The fields whose initial data break this wall's condition."""
    mesh, length = case.mesh, np.ptp(case.mesh.points, axis=0).max()
    corners, normals = mesh.points[mesh.exterior[0][wall.facets]], mesh.normals[wall.facets]
    vertices, middles = corners.reshape(-1, mesh.dimension), corners.mean(axis=1)

    def at(expression: Expression, points: np.ndarray = middles) -> np.ndarray:
        return evaluate_at(case, expression, points, values, 0.0)

    outward = sum(at(entry) * normal for entry, normal in zip(pore_velocity(case), normals.T, strict=True))
    dispersion = at(case.coefficients.get("dispersivity", (ZERO,))[0]) * np.abs(outward)
    for name, (family, row) in case.families.owners.items():
        if not family.has_walls or family.kind == "head":
            continue
        initial, condition = family.initial[row], wall.conditions[family.name][row]
        diffusivity = at(case.diffusivities(family)[row]) + dispersion * (family.kind != "heat")
        everywhere = at(initial, mesh.points)
        floor = 1e-9 * np.abs(everywhere).max()
        if condition.kind == "value":
            miss, allowed = at(initial, vertices) - at(condition.data, vertices), 1e-4 * np.ptp(everywhere)
        else:
            wanted = at(condition.data) if condition.kind == "flux" else 0.0
            if condition.kind in ("inflow", "no-flux"):
                wanted = outward * (at(initial) - at(condition.data))
            slope = (at(initial) - at(initial, middles - 1e-5 * length * normals)) / 1e-5
            miss, allowed = slope - length * wanted / np.maximum(diffusivity, 1e-200), 0.02 * np.ptp(everywhere)
            # A solved flux is not known here, so what enters fits only if it equals what is there.
            if condition.kind == "inflow" and case.solves_flow and wall.conditions[HEAD][0].kind != "no-flow":
                miss = np.abs(miss) + np.abs(at(initial) - at(condition.data))
        if np.abs(miss).max() > allowed + floor:
            yield f"{name} on {'the boundary' if wall.name not in case.boundaries else wall.name}"


def reentrant_angle(mesh: Mesh) -> float:
    """The widest interior angle above 180°, in degrees, between boundary facets that meet. 180 if there is none."""
    facets = mesh.exterior[0]
    touching = sparse.csr_array((np.ones(facets.size), (np.arange(facets.size) // mesh.dimension, facets.ravel())))
    shared = (touching @ touching.T).tocoo()
    a, b = (index[shared.data == mesh.dimension - 1] for index in (shared.row, shared.col))
    across = mesh.points[facets[b]].mean(axis=1) - mesh.points[facets[a]].mean(axis=1)
    concave = np.einsum("fd,fd->f", mesh.normals[a], across) > 1e-6 * np.linalg.norm(across, axis=1)
    cosines = np.einsum("fd,fd->f", mesh.normals[a], mesh.normals[b])[concave]
    return 180 + float(np.degrees(np.arccos(np.clip(cosines.min(initial=1), -1, 1))))


def _extensions(case: Case, values: Values) -> list[str]:
    live = case.live_terms(values)
    entries = [(family, entry) for family in ("K", "D", *"TFAB") for entry in case.coefficients[family]]
    walls = [(*wall.conditions["theta"], *wall.conditions["u"]) for wall in case.walls]
    found = {
        "advection": case.flow in live,
        "size classes": case.classes.per_doubling is not None,
        "wells": bool(case.wells),
        "blocking": "capacity" in live,
        "decay": bool(live & {"decay", "deposit_decay"}),
        "sources": any(source != ZERO for family in case.families for source in family.source),
        "the bdf2 scheme": case.time.order == 2,
        "quadrilaterals": not case.mesh.is_simplicial,
        "other boundary conditions": any(
            heat.kind != "insulated" or any(c.kind != "value" or c.data != ZERO for c in rest) for heat, *rest in walls
        ),
        "coefficients that vary in time": any("t" in entry.names for _, entry in entries),
        "T, F, A or B that vary in space": any(entry.varies_in_space for family, entry in entries if family in "TFAB"),
        "negative T or F": any(coefficient_range(case, family, values)[0].min() < 0 for family in "TF"),
        "negative initial data": any(
            (field := evaluate_at(case, initial, case.mesh.points, values, 0.0)).min() < -1e-9 * np.abs(field).max()
            for initial in case.initial
        ),
    }
    return [*(name for name, present in found.items() if present), *beyond_gronwall(case)]


def _order(name: str, order: float | None, expected: int, remedy: str) -> Hypothesis:
    holds = is_asymptotic(order, expected)
    if order is None:
        return Hypothesis(f"order in {name}", holds, f"Refining {name} changes nothing that can be measured.")
    detail = f"The observed order in {name} is {order:.2f}, and theory gives {expected}."
    if not holds:
        detail += (
            " The runs are outside the asymptotic range. C4 and C5 still hold, but this part of the bound is only"
            f" an estimate, widened for a low order. {remedy}"
        )
    return Hypothesis(f"order in {name}", holds, detail)


def _decisive(case: Case, values: Values, ailments: Sequence[Ailment]) -> Iterator[Hypothesis]:
    cut = jumping_inside_cells(case, values)
    jumps = (
        f"{', '.join(dict.fromkeys(cut))} jumps inside cells, "
        "and refined meshes may put the jump in the same wrong place."
    )
    failures = (
        " ".join(doubt.text for doubt in missed_data(case, values)[:3]),
        f"{jumps} Choose a mesh with faces on the jumps." * bool(cut),
        " ".join(ailment.message for ailment in ailments if ailment.unstable),
    )
    successes = "The mesh and the steps follow the data.", "K and D do not jump inside a cell.", "The run is stable."
    for name, failure, success in zip(DECISIVE, failures, successes, strict=True):
        yield Hypothesis(name, not failure, f"The bound may be far too small. {failure}" if failure else success)


def check_hypotheses(
    case: Case, values: Values, order_h: float | None, order_tau: float | None, ailments: Sequence[Ailment] = ()
) -> list[Hypothesis]:
    least = [coefficient_range(case, family, values)[0].min() for family in "KD"]
    misfits = [misfit for wall in case.walls for misfit in _misfits(case, values, wall)]
    angle, extensions = reentrant_angle(case.mesh), _extensions(case, values)
    unfit = (
        f"The initial data do not fit the boundary conditions: {', '.join(misfits[:6])}. The solution is rough at first"
    )
    corner = f"The domain is not convex: it has a re-entrant corner of {angle:.0f}°. "
    corner += f"The order in h can fall to {360 / angle:.2f}"
    beyond = f"The case goes beyond the paper's model ({', '.join(extensions)}), so its theorems do not cover it"
    positive = least[0] > 0 and (least[1] > 0 or "dispersivity" in case.live_terms(values))
    dispersing = ", with dispersion on top" * ("dispersivity" in case.coefficients)

    def verdict(name: str, failed: object, failure: str, success: str) -> Hypothesis:
        return Hypothesis(name, not failed, f"{failure}. {_ONLY_AN_ESTIMATE}" if failed else success)

    return [
        Hypothesis("positive K and D", bool(positive), f"K ≥ {least[0]:.3g} and D ≥ {least[1]:.3g}{dispersing}."),
        *_decisive(case, values, ailments),
        verdict("compatible initial data", misfits, unfit, "The initial data fit the boundary conditions."),
        verdict("no re-entrant corner", angle > 180.01, corner, "The domain is convex."),
        verdict("the paper's model", extensions, beyond, "The case is within the paper's model."),
        _order("h", order_h, 2, "Refine the mesh."),
        _order("τ", order_tau, case.time.order, "Reduce time.step."),
    ]
