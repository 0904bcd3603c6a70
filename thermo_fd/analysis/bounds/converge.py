"""The a priori bound E ≤ C4 e_θ + C5 (e_u + e_v) + C_h h² + C_τ τ, with every constant computed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from thermo_fd.analysis.accuracy.twins import Twins
from thermo_fd.analysis.bounds.gronwall import beyond_gronwall, gronwall_logarithms
from thermo_fd.analysis.bounds.growth import Growth, sharp_growth
from thermo_fd.analysis.bounds.hypotheses import Hypothesis, check_hypotheses
from thermo_fd.analysis.bounds.refinement import (
    Gaps,
    error_per_gap,
    extrapolated,
    observed_order,
    polygon_gap,
    third_mesh,
)
from thermo_fd.model.case import Case
from thermo_fd.model.checks.health import Ailment
from thermo_fd.model.evaluation import on_vertices
from thermo_fd.workbench import AllFields, Workbench

_BOUND_TIMES = 6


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
        theta, u, v = (np.max(e.evaluate(on_vertices(self.case, values))) for e in self.case.data_error.values())
        return np.array([theta, u + v])

    def space_part(self, gap: Any) -> Any:
        return gap * error_per_gap(self.order_h, 2, self.case.settings.safety_factor)

    def time_part(self, gap: Any) -> Any:
        return gap * error_per_gap(self.order_tau, self.case.time.order, self.case.settings.safety_factor)

    def constants(self, space_gap: float, time_gap: float) -> dict[str, float]:
        space, time = self.space_part(space_gap) / self.h**2, self.time_part(time_gap) / self.tau**self.case.time.order
        return {"C6": max(space, time), "C_h": space, "C_tau": time}


class MeshAndStep(NamedTuple):
    """The space and time parts at each of `times`, and the evidence for them.

    The gaps are over (refinement, field) at the end time. `polygon` is the error of taking curved walls as polygons.
    """

    calibration: Calibration
    hypotheses: list[Hypothesis]
    ailments: list[Ailment]
    times: np.ndarray
    space: np.ndarray
    time: np.ndarray
    constants: dict[str, float]
    space_gaps: np.ndarray
    time_gaps: np.ndarray
    gap_h: np.ndarray
    noise: np.ndarray
    polygon: float | None


class DataPart(NamedTuple):
    """`sharp` is over (time, [C4, C5]). `attained` is the growth of the two worst changes that were found.

    `gronwall` has the natural logarithm of that constant, or is None, and then `not_covered` says why.
    """

    data: np.ndarray
    sharp: np.ndarray
    growth: Growth
    attained: list[float]
    gronwall: np.ndarray | None
    not_covered: list[str]


class Semidiscrete(NamedTuple):
    value: float
    C1: float
    C2: float
    C3: float


def _mesh_and_step(twins: Twins, levels: np.ndarray) -> tuple[MeshAndStep, Gaps]:
    bench, case = twins.base, twins.base.case
    grid = bench.time_grid()
    (states,), ailments = bench.observe(None, [(AllFields(), grid.times[levels])])
    gaps = Gaps(twins, None, grid.times[levels], states)
    space_gaps, time_gaps = gaps.sequences()
    calibration = Calibration.observed(case, grid.longest_step, space_gaps, time_gaps, gaps.noise)
    polygon = polygon_gap(bench, states[-1])
    found = MeshAndStep(
        calibration=calibration,
        hypotheses=check_hypotheses(case, case.parameters, calibration.order_h, calibration.order_tau, ailments),
        ailments=ailments,
        times=grid.times[levels],
        space=calibration.space_part(gaps.space.sum(axis=1)),
        time=calibration.time_part(gaps.time.sum(axis=1)),
        constants=calibration.constants(gaps.space[-1].sum(), gaps.time[-1].sum()),
        space_gaps=space_gaps,
        time_gaps=time_gaps,
        gap_h=calibration.h * np.array([2, 1] if third_mesh(twins) < 0 else [1, 0.5]),
        noise=gaps.noise,
        polygon=None if polygon is None else polygon * case.settings.safety_factor,
    )
    return found, gaps


def _data_part(bench: Workbench, levels: np.ndarray, errors: np.ndarray) -> DataPart:
    # At the start an error is as it was given, unless a head answers it at once.
    unchanged = int(not bench.case.solves_flow)
    linearisation = bench.linearise(None, bench.time_grid().times[levels[unchanged:]])
    growth = sharp_growth(bench, linearisation, tolerance=1e-3)
    sharp, not_covered = np.vstack([np.ones((unchanged, 2)), growth.constants]), beyond_gronwall(bench.case)
    logarithms = None if not_covered else gronwall_logarithms(bench)[levels]
    if logarithms is not None:
        gronwall = np.exp(np.minimum(logarithms, 700))[:, None]
        # The two are equal when no error can grow, and rounding must not then reverse their order.
        sharp = np.where(np.isclose(sharp, gronwall, rtol=1e-7), np.minimum(sharp, gronwall), sharp)
        if (sharp > gronwall).any():
            logarithms, not_covered = None, ["time steps that let an error grow faster than the equations do"]
    attained = [float(bench.norms(linearisation.tangent(shift)[-1]).sum()) for shift in growth.worst]
    return DataPart(
        data=sharp @ errors, sharp=sharp, growth=growth, attained=attained, gronwall=logarithms, not_covered=not_covered
    )


def _semidiscrete(twins: Twins, gaps: Gaps, calibration: Calibration, part: DataPart) -> Semidiscrete:
    """The constants with τ extrapolated to zero."""
    bench, case, worst = twins.base, twins.base.case, part.growth.worst
    shorter = twins.at(0, 1).linearise(None, case.time.end)
    halved = [np.linalg.norm(bench.norms(shorter.tangent(shift)[-1])) for shift in worst]
    limit = extrapolated(part.sharp[-1], np.sqrt(len(worst[0])) * np.array(halved), case.time.order)
    space = calibration.space_part(gaps.semidiscrete_space().sum())
    return Semidiscrete(
        value=limit @ calibration.data_errors({}) + space, C1=limit[0], C2=limit[1], C3=space / calibration.h**2
    )


def converge(twins: Twins) -> Iterator[MeshAndStep | DataPart | Semidiscrete]:
    bench = twins.base
    levels = np.unique(np.round(np.linspace(0, bench.time_grid().steps, _BOUND_TIMES + 1)).astype(int))
    found, gaps = _mesh_and_step(twins, levels)
    yield found
    part = _data_part(bench, levels, found.calibration.data_errors({}))
    yield part
    yield _semidiscrete(twins, gaps, found.calibration, part)
