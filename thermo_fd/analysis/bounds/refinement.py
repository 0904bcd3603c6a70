"""The discretisation error, from runs that refine space and time separately, since their errors can cancel."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thermo_fd.model import limits
from thermo_fd.model.geometry import meshing
from thermo_fd.workbench import Workbench

# Above this many cells at h/4, the order is observed from (2h, h, h/2) if the mesh can be coarsened.
_MOST_CELLS_AT_A_QUARTER = 100_000
# Differences below this share of a field are rounding and solver tolerance.
_NOISE = 1e-9

Values = Mapping[str, Any] | None


class Refinements:
    """A case at h / 2^space and τ / 2^time. Each is set up when first needed, and then kept."""

    def __init__(self, bench: Workbench) -> None:
        self.base = bench
        self._benches = {(0, 0): bench}
        self._meshes: dict[int, Any] = {0: bench.case.mesh}
        self._prolongations: dict[int, Any] = {}

    def _mesh(self, space: int) -> Any:
        if space not in self._meshes:
            if space > 0:
                cells = len(self._meshes[0].cells) * 2 ** (space * self._meshes[0].dimension)
                limits.require_at_most(cells, limits.CELLS, "mesh (refined to measure its error)", "cells")
            self._meshes[space] = (
                meshing.refined(self._mesh(space - 1)) if space > 0 else meshing.coarsened(self._mesh(0))
            )
        return self._meshes[space]

    def at(self, space: int, time: int) -> Workbench:
        if (space, time) not in self._benches:
            case = self.base.case
            if time:
                steps = replace(case.time, subdivisions=case.time.subdivisions * 2**time)
                self._benches[space, time] = self.at(space, 0).with_time(steps)
            else:
                self._benches[space, time] = Workbench(replace(case, mesh=self._mesh(space)), self.base.comm)
        return self._benches[space, time]

    def space_gap(self, space: int, coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
        """The L² distance, per time and field, from states on one mesh to states on the next finer."""
        if space not in self._prolongations:
            mesh = self._mesh(space)
            self._prolongations[space] = mesh.sampling(*mesh.locate(self._mesh(space + 1).points))
        prolonged = (self._prolongations[space] @ coarse.reshape(-1, coarse.shape[-1]).T).T.reshape(fine.shape)
        return self.at(space + 1, 0).norms(fine - prolonged)

    def can_coarsen(self) -> bool:
        return self._mesh(-1) is not None

    def third_mesh(self) -> int:
        """The third mesh for an observed order: 2 for h/4, or -1 for 2h."""
        mesh = self.base.case.mesh
        large = len(mesh.cells) * 4**mesh.dimension > _MOST_CELLS_AT_A_QUARTER
        return -1 if large and self.can_coarsen() else 2


class Gaps:
    """How far the solution moves when h or τ is halved, as arrays over (time, field)."""

    def __init__(self, refinements: Refinements, values: Values, times: ArrayLike, states: np.ndarray) -> None:
        self._refinements, self._values, self._times, self._states = refinements, values, times, states
        self._finer_mesh, self._shorter_step = self._solve(1, 0), self._solve(0, 1)
        self.space = refinements.space_gap(0, states, self._finer_mesh)
        self.time = refinements.base.norms(states - self._shorter_step)
        self.noise = _NOISE * refinements.base.norms(states[-1])

    def _solve(self, space: int, time: int) -> np.ndarray:
        return self._refinements.at(space, time).states(self._values, self._times)

    def sequences(self) -> tuple[np.ndarray, np.ndarray]:
        """Two successive gaps per field at the end time: for space, then for time."""
        refinements, third_level = self._refinements, self._refinements.third_mesh()
        third = self._solve(third_level, 0)[-1]
        if third_level < 0:
            space = [refinements.space_gap(-1, third, self._states[-1]), self.space[-1]]
        else:
            space = [self.space[-1], refinements.space_gap(1, self._finer_mesh[-1], third)]
        return np.array(space), np.array(
            [self.time[-1], refinements.base.norms((self._shorter_step - self._solve(0, 2))[-1])]
        )

    def semidiscrete_space(self) -> np.ndarray:
        """The gap between the two meshes at the end time, with τ extrapolated to zero."""
        order = self._refinements.base.case.time.order
        coarse = extrapolated(self._states[-1], self._shorter_step[-1], order)
        return self._refinements.space_gap(0, coarse, extrapolated(self._finer_mesh[-1], self._solve(1, 1)[-1], order))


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
    return fine + (fine - coarse) / (2**order - 1)


def observed_order(gaps: np.ndarray, noise: float) -> float | None:
    """None where refinement changes nothing that can be measured."""
    return math.log2(gaps[0] / gaps[1]) if min(gaps) > noise else None


def is_asymptotic(order: float | None, expected: int) -> bool:
    return order is None or 0.85 * expected <= order <= 1.25 * expected


def usable_order(order: float | None, expected: int) -> float:
    """A lower order than expected widens the bound. A higher one is not trusted."""
    return expected if order is None else min(max(order, 0.25), expected)


def error_per_gap(order: float | None, expected: int, safety_factor: float) -> float:
    """Richardson: the gaps of all further halvings form a geometric series."""
    return safety_factor / (1 - 2 ** -usable_order(order, expected))
