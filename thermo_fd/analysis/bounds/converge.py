"""The a priori bound E ≤ C4 e_θ + C5 (e_u + e_v) + C_h h² + C_τ τ, with every constant computed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from thermo_fd.analysis.bounds.gronwall import gronwall_logarithms
from thermo_fd.analysis.bounds.growth import sharp_growth
from thermo_fd.analysis.bounds.hypotheses import check_hypotheses
from thermo_fd.analysis.bounds.refinement import Gaps, Ladder, error_per_gap, extrapolated, observed_order
from thermo_fd.model.case import Case, field_names
from thermo_fd.model.result import Result
from thermo_fd.simulation import Simulation

CAVEAT = (
    "The bound is calibrated from refined runs, not proved. Its data part is linearised, so it is for small errors."
)
GROWTH_UNCONVERGED = "The iteration for C4 and C5 did not converge, so they are rough estimates."
_GRONWALL_TIMES, _BOUND_EVERY = 30, 5


@dataclass(frozen=True)
class Calibration:
    """Turns the gaps between refined runs into parts of the bound, given the observed orders."""

    case: Case
    h: float
    tau: float
    order_h: float | None
    order_tau: float | None

    @classmethod
    def observed(cls, case: Case, tau: float, space: np.ndarray, time: np.ndarray, noise: np.ndarray) -> Calibration:
        return cls(case, case.mesh.h, tau, *(observed_order(gaps.sum(axis=1), noise.sum()) for gaps in (space, time)))

    def data_errors(self, values: Mapping[str, float]) -> np.ndarray:
        """e_θ, and e_u + e_v."""
        theta, u, v = (e.evaluate({**self.case.parameters, **values}) for e in self.case.data_error.values())
        return np.array([theta, u + v])

    def space_part(self, gap: Any) -> Any:
        return gap * error_per_gap(self.order_h, 2, self.case.settings.safety_factor)

    def time_part(self, gap: Any) -> Any:
        return gap * error_per_gap(self.order_tau, self.case.time.order, self.case.settings.safety_factor)

    def constants(self, space_gap: float, time_gap: float) -> dict[str, float]:
        space, time = self.space_part(space_gap) / self.h**2, self.time_part(time_gap) / self.tau**self.case.time.order
        return {"C6": max(space, time), "C_h": space, "C_tau": time}

    def report(self, result: Result) -> None:
        hypotheses = check_hypotheses(self.case, self.order_h, self.order_tau)
        result.summary |= {"hypotheses": [asdict(hypothesis) for hypothesis in hypotheses], "caveat": CAVEAT}
        result.warnings.extend(hypothesis.detail for hypothesis in hypotheses if not hypothesis.holds)


def converge(simulation: Simulation, result: Result) -> None:
    case, grid, ladder = simulation.case, simulation.time_grid(), Ladder(simulation)
    levels = np.round(np.linspace(0, grid.steps, _GRONWALL_TIMES + 1)).astype(int)
    often, chosen = grid.times[levels], np.unique(levels[::_BOUND_EVERY], return_index=True)[1] * _BOUND_EVERY
    times, all_states = often[chosen], simulation.states(None, often)
    gaps = Gaps(ladder, None, times, all_states[chosen])
    sequences = gaps.sequences()
    calibration = Calibration.observed(case, grid.longest_step, *sequences, gaps.noise)
    space, time = calibration.space_part(gaps.space.sum(axis=1)), calibration.time_part(gaps.time.sum(axis=1))
    bound = result.summary["error_bound"] = {
        **calibration.constants(gaps.space[-1].sum(), gaps.time[-1].sum()),
        **{
            "order_h": calibration.order_h,
            "order_tau": calibration.order_tau,
            "h": calibration.h,
            "tau": calibration.tau,
        },
        **{"space_part": space[-1], "time_part": time[-1], "safety_factor": case.settings.safety_factor},
    }
    result.summary["orders"] = {
        name: {
            step: observed_order(pair[:, row], gaps.noise[row])
            for step, pair in zip(("h", "tau"), sequences, strict=True)
        }
        for row, name in enumerate(field_names(case.species))
    }
    result.arrays |= {
        "space_gaps": sequences[0],
        "time_gaps": sequences[1],
        "gap_h": calibration.h * np.array([2, 1] if ladder.second_space_rung() < 0 else [1, 0.5]),
        "gap_tau": calibration.tau * np.array([1, 0.5]),
    }
    calibration.report(result)

    linearisation = simulation.linearise(None, times[1:])
    growth = sharp_growth(simulation, linearisation, tolerance=1e-3)
    logarithms = gronwall_logarithms(simulation, often, all_states)[chosen]
    gronwall = np.exp(np.minimum(logarithms, 700))
    sharp = np.vstack([[1, 1], growth.constants])
    # The two are equal when no error can grow, and rounding must not then reverse their order.
    sharp = np.where(np.isclose(sharp, gronwall[:, None], rtol=1e-7), np.minimum(sharp, gronwall[:, None]), sharp)
    errors = calibration.data_errors({})
    data = sharp @ errors
    bound |= {"value": data[-1] + space[-1] + time[-1], "data_part": data[-1], "C4": sharp[-1, 0], "C5": sharp[-1, 1]}
    bound["gronwall"] = {"C4": gronwall[-1], "C5": gronwall[-1], "log10": logarithms[-1] / math.log(10)}
    amplified = [simulation.norms(linearisation.tangent(shift)[-1]) for shift in growth.worst]
    bound["worst_growth_found"] = {"C4": amplified[0].sum(), "C5": amplified[1].sum()}
    result.arrays |= {
        "times": times,
        "bound_parts": np.column_stack([data, space, time]),
        "sharp": sharp,
        "gronwall_log10": logarithms / math.log(10),
        "worst_perturbations": growth.worst,
        "points": case.mesh.points,
    }
    if not growth.converged:
        result.warnings.append(GROWTH_UNCONVERGED)

    del linearisation
    shorter = ladder.rung(0, 1).linearise(None, times[-1:])
    halved = [np.linalg.norm(simulation.norms(shorter.tangent(shift)[-1])) for shift in growth.worst]
    limit = extrapolated(sharp[-1], np.sqrt(len(growth.worst[0])) * np.array(halved), case.time.order)
    space_only = calibration.space_part(gaps.semidiscrete_space().sum())
    result.summary["semidiscrete"] = {
        **{"value": limit @ errors + space_only, "C1": limit[0], "C2": limit[1]},
        "C3": space_only / calibration.h**2,
    }
