"""The discretisation error, from runs that refine space and time separately, since their errors can cancel."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thermo_fd.analysis.accuracy import cost
from thermo_fd.analysis.accuracy.richardson import order_of, remainder, usable_order
from thermo_fd.analysis.accuracy.twins import Twins
from thermo_fd.workbench import Workbench

# Differences below this share of a field are rounding and solver tolerance.
_NOISE = 1e-9

Values = Mapping[str, Any] | None


def third_mesh(twins: Twins) -> int:
    """The third mesh for an observed order: 2 for h/4, or -1 for 2h."""
    return -1 if not cost.is_cheap(twins.base.case, 2) and twins.can_coarsen() else 2


class Gaps:
    """How far the solution moves when h or τ is halved, as arrays over (time, field)."""

    def __init__(self, twins: Twins, values: Values, times: ArrayLike, states: np.ndarray) -> None:
        self._twins, self._values, self._times, self._states = twins, values, times, states
        self._finer_mesh, self._shorter_step = self._solve(1, 0), self._solve(0, 1)
        self.space = twins.space_gap(0, states, self._finer_mesh)
        self.time = twins.base.norms(states - self._shorter_step)
        self.noise = _NOISE * twins.base.norms(states[-1])

    def _solve(self, space: int, time: int) -> np.ndarray:
        return self._twins.at(space, time).states(self._values, self._times)

    def sequences(self) -> tuple[np.ndarray, np.ndarray]:
        """Two successive gaps per field at the end time: for space, then for time."""
        twins, third_level = self._twins, third_mesh(self._twins)
        third = self._solve(third_level, 0)[-1]
        if third_level < 0:
            space = [twins.space_gap(-1, third, self._states[-1]), self.space[-1]]
        else:
            space = [self.space[-1], twins.space_gap(1, self._finer_mesh[-1], third)]
        return np.array(space), np.array(
            [self.time[-1], twins.base.norms((self._shorter_step - self._solve(0, 2))[-1])]
        )

    def semidiscrete_space(self) -> np.ndarray:
        """The gap between the two meshes at the end time, with τ extrapolated to zero."""
        order = self._twins.base.case.time.order
        coarse = extrapolated(self._states[-1], self._shorter_step[-1], order)
        return self._twins.space_gap(0, coarse, extrapolated(self._finer_mesh[-1], self._solve(1, 1)[-1], order))


def polygon_gap(bench: Workbench, state: np.ndarray) -> float | None:
    """How far the final fields move when the walls move to the curves that they stand for. None if none is curved.

    Refining keeps the polygon, so the other gaps cannot see this.
    """
    mesh = bench.case.mesh
    if mesh.shift_to_curve is None:
        return None
    moved = replace(mesh, points=mesh.points + mesh.shift_to_curve, shift_to_curve=None, parent=None)
    other = Workbench(replace(bench.case, mesh=moved), bench.comm).states(None, bench.case.time.end)[0]
    cells = moved.locate(mesh.points, thorough=False)[0]
    beside = np.zeros(len(mesh.points), dtype=int)
    beside[mesh.cells] = np.arange(len(mesh.cells))[:, None]
    cells = np.where(cells < 0, beside, cells)
    return float(bench.norms((moved.sampling(cells, moved.weights_in(cells, mesh.points)) @ other.T).T - state).sum())


def extrapolated(coarse: Any, fine: Any, order: int) -> Any:
    return fine + remainder(fine - coarse, order)


def observed_order(gaps: np.ndarray, noise: float) -> float | None:
    """None where refinement changes nothing that can be measured."""
    return float(order_of(gaps[1], gaps[0])) if min(gaps) > noise else None


def is_asymptotic(order: float | None, expected: int) -> bool:
    return order is None or 0.85 * expected <= order <= 1.25 * expected


def error_per_gap(order: float | None, expected: int, safety_factor: float) -> float:
    """The error of the coarser of two runs, over their gap."""
    return safety_factor * float(1 + remainder(1, usable_order(order, expected, expected)))
