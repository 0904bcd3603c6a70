"""The result of `converge`."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from thermo_fd.analysis.bounds.converge import DataPart, MeshAndStep, Semidiscrete
from thermo_fd.analysis.bounds.hypotheses import DECISIVE, Hypothesis
from thermo_fd.analysis.bounds.refinement import observed_order
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.model.case import Case
from thermo_fd.results.record import Record

GROWTH_UNCONVERGED = "The iteration for C4 and C5 did not converge, so they are rough estimates."
_CAVEAT = (
    "The bound is calibrated from refined runs, not proved. Its data part is linearised, so it is for small errors."
)
_CLASSES = (
    "Its norm adds up the L² norms of the size classes, each as a number of clusters. It is the error of the mesh and "
    "the step for these classes, so it leaves out that of the classes, which quantity_errors gives."
)
POLYGON = (
    "mesh.file: its walls look curved, and refining keeps them polygons. So the bound is for the polygon, and leaves "
    "out the polygon's own error against the curved domain{}. To lessen that, mesh the walls more finely in Gmsh."
)


def record_hypotheses(result: Record, hypotheses: Sequence[Hypothesis]) -> None:
    failed = [hypothesis for hypothesis in hypotheses if not hypothesis.holds]
    result.summary |= {"hypotheses": [asdict(hypothesis) for hypothesis in hypotheses], "caveat": _CAVEAT}
    if decisive := [hypothesis.name for hypothesis in failed if hypothesis.name in DECISIVE]:
        result.summary["caveat"] = f"Do not rely on this bound: it needs {' and '.join(decisive)}. {_CAVEAT}"
    # A hypothesis may repeat an earlier warning, with what that means for the bound.
    result.withdraw(lambda doubt: any(doubt.text in hypothesis.detail for hypothesis in failed))
    result.doubt(Doubt(Kind.BOUND, hypothesis.name, hypothesis.detail) for hypothesis in failed)


def _mesh_and_step(result: Record, case: Case, found: MeshAndStep) -> None:
    calibration = found.calibration
    result.summary["error_bound"] = {
        **found.constants,
        **{name: getattr(calibration, name) for name in ("order_h", "order_tau", "h", "tau")},
        **{"space_part": found.space[-1], "time_part": found.time[-1], "safety_factor": case.settings.safety_factor},
    }
    gaps = {"h": found.space_gaps, "tau": found.time_gaps}
    result.summary["orders"] = {
        name: {step: observed_order(pair[:, row], found.noise[row]) for step, pair in gaps.items()}
        for row, name in enumerate(case.families.fields)
    }
    result.arrays |= {"space_gaps": found.space_gaps, "time_gaps": found.time_gaps, "gap_h": found.gap_h}
    result.arrays |= {"gap_tau": calibration.tau * np.array([1, 0.5]), "times": found.times, "points": case.mesh.points}
    result.arrays["bound_parts"] = np.column_stack([np.full(len(found.times), np.nan), found.space, found.time])
    result.doubt(ailment.doubt for ailment in found.ailments)
    record_hypotheses(result, found.hypotheses)
    if case.classes.per_doubling:
        result.summary["caveat"] += f" {_CLASSES}"
    if found.polygon is not None:
        result["error_bound"]["geometry_part"] = found.polygon
        result.warn(Kind.BOUND, "mesh.file", POLYGON.format(f", which is about {found.polygon:.2g} (geometry_part)"))


def _gronwall(part: DataPart) -> dict[str, Any]:
    if part.gronwall is None:
        note = f"There is no Gronwall constant, as that argument does not cover {', '.join(part.not_covered)}."
        return {"C4": None, "C5": None, "log10": None, "note": f"{note} The bound uses the sharp constants."}
    constant = math.exp(min(part.gronwall[-1], 700))
    return {"C4": constant, "C5": constant, "log10": part.gronwall[-1] / math.log(10)}


def _data_part(result: Record, part: DataPart) -> None:
    bound, parts = result["error_bound"], result.arrays["bound_parts"]
    parts[:, 0] = part.data
    bound |= {"value": parts[-1].sum(), "data_part": part.data[-1], "C4": part.sharp[-1, 0], "C5": part.sharp[-1, 1]}
    bound |= {"gronwall": _gronwall(part), "worst_growth_found": dict(zip(("C4", "C5"), part.attained, strict=True))}
    logarithms = np.full(len(parts), np.nan) if part.gronwall is None else part.gronwall / math.log(10)
    result.arrays |= {"sharp": part.sharp, "gronwall_log10": logarithms, "worst_perturbations": part.growth.worst}
    if part.gronwall is None:
        result.warn(Kind.BOUND, "converge", bound["gronwall"]["note"])
    if not part.growth.converged:
        result.warn(Kind.BOUND, "converge", GROWTH_UNCONVERGED)


def record(result: Record, case: Case, finding: MeshAndStep | DataPart | Semidiscrete) -> None:
    match finding:
        case MeshAndStep():
            _mesh_and_step(result, case, finding)
        case DataPart():
            _data_part(result, finding)
        case Semidiscrete():
            result.summary["semidiscrete"] = finding._asdict()
