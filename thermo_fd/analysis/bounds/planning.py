"""The cheapest h and τ whose bound meets a tolerance with a given confidence."""

import math
from typing import Any

import numpy as np

from thermo_fd.analysis.bounds.converge import Calibration
from thermo_fd.analysis.bounds.refinement import usable_order
from thermo_fd.model import limits
from thermo_fd.model.checks.scales import largest_cell_peclet
from thermo_fd.model.settings import PlanSettings

# The constants were calibrated at the case's own h and τ, and say little about much coarser ones.
_MOST_COARSENING = 4
# For the surrogates' own error, and for the drift of the constants between resolutions.
_MARGIN = 1.1


def _meshes(calibration: Calibration) -> list[tuple[float, int, dict[str, Any]]]:
    """Each mesh on offer: its h over the case's, its number of cells, and the keys that give it."""
    case, mesh = calibration.case, calibration.case.mesh
    if mesh.divisions is None:
        refine = case.resolved["mesh"]["refine"]
        return [(2.0**-k, len(mesh.cells) * 2 ** (k * mesh.dimension), {"mesh.refine": refine + k}) for k in range(24)]
    coarsest = min(_MOST_COARSENING, max(1, 2 / max(largest_cell_peclet(case, case.parameters), 1e-9)))
    if case.mollifier:
        coarsest = min(coarsest, max(1, case.mollifier.width / 1.5 / mesh.h))
    size, offers = np.ptp(mesh.points, axis=0), []
    for cells in {tuple(math.ceil(n * f) for n in mesh.divisions) for f in np.geomspace(1 / coarsest, 1e4, 400)}:
        ratio = float(np.linalg.norm(size / cells)) / mesh.h
        offers.append(
            (ratio, math.prod(cells) * math.factorial(mesh.dimension), {"mesh.cells": list(cells), "mesh.refine": 0})
        )
    return sorted(offers, key=lambda offer: offer[1])


def plan(
    settings: PlanSettings, calibration: Calibration, data: np.ndarray, space: np.ndarray, time: np.ndarray
) -> dict[str, Any]:
    """`data`, `space` and `time` are joint draws of the bound's parts at the case's own h and τ."""
    case, tolerance, confidence = calibration.case, settings.tolerance, settings.confidence
    from_data = float(np.quantile(data, confidence))
    answer = {"tolerance": tolerance, "confidence": confidence, "data_part": from_data, "feasible": False}
    if from_data >= tolerance:
        return answer | {
            "advice": f"The data error alone exceeds the tolerance: at {confidence:.0%} confidence it gives "
            f"{from_data:.3g}, against {tolerance:.3g}. No mesh or time step can help; reduce [data_error]."
        }
    order_h, order_tau = usable_order(calibration.order_h, 2), usable_order(calibration.order_tau, case.time.order)
    best = None
    for ratio, cells, keys in (offer for offer in _meshes(calibration) if offer[1] <= limits.CELLS):
        left = tolerance - data - _MARGIN * space * max(ratio**order_h, ratio**2)
        room = float(np.quantile(left / np.maximum(_MARGIN * time, 1e-30 * tolerance), 1 - confidence))
        if room > 0:
            tau = calibration.tau * min(room ** (1 / (order_tau if room < 1 else case.time.order)), _MOST_COARSENING)
            steps = math.ceil(case.time.end / tau)
            if steps <= limits.STEPS and (best is None or cells * steps < best[0]):
                best = cells * steps, ratio, keys | {"time.step": case.time.end / steps}
    if best is None:
        return answer | {"advice": "No mesh and time step within the size limits meet the tolerance."}
    cost, ratio, keys = best
    wanted = ", ".join(
        f"{key} = {value:.6g}" if isinstance(value, float) else f"{key} = {value}" for key, value in keys.items()
    )
    return answer | {
        "feasible": True,
        "h": ratio * calibration.h,
        "tau": keys["time.step"],
        "set": keys,
        "relative_cost": cost / (len(case.mesh.cells) * case.time.end / calibration.tau),
        "advice": f"For an error under {tolerance:.3g} at {confidence:.0%} confidence, use {wanted}.",
    }
