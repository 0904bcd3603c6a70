"""The sharp constants C4 and C5: how much an error in the initial data can grow.

For a change in one field, σ is the largest singular value, in L², of the linearised map to all the
fields at time t. The bound sums the norms of M fields, which is at most √M times their root sum of
squares. So C4 = √M σ_θ, and C5 is the same with the largest σ of any other field.

The size classes of a family are changed together. That σ is at least each class's own, and takes one search.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from thermo_fd.model.case import Case
from thermo_fd.progress import track
from thermo_fd.workbench import Linearisation, Workbench

_MOST_DIRECTIONS = 30
_TOLERANCE_BEFORE_THE_END = 2e-2


@dataclass(frozen=True, eq=False)
class Growth:
    """`constants` is over (time, [C4, C5]). `worst` has the two initial changes, of norm one, that set the last."""

    constants: np.ndarray
    worst: np.ndarray
    converged: bool


def _first_direction(points: np.ndarray) -> np.ndarray:
    """A peak near one corner, off every axis and diagonal, so that it has a fair share of each slow mode.

    An iteration that starts from a symmetric field would miss a mode of the other symmetry.
    """
    across = np.pi * (points - points.min(axis=0)) / np.ptp(points, axis=0)
    peak = np.array([0.35, 1.15, 0.7])[: points.shape[1]]
    waves = 1 + sum(weight * np.cos(k * (across - peak)) for k, weight in ((1, 1.0), (2, 0.9), (3, 0.7), (4, 0.4)))
    return np.prod(waves, axis=1) + 0.05 * np.random.default_rng(0).standard_normal(len(points))


class _Search:
    """Lanczos iteration for some rows of the state. The directions found for one time are kept for the others."""

    def __init__(self, bench: Workbench, linearisation: Linearisation, rows: slice) -> None:
        self._mass, self._linearisation, self._rows = bench.mass_matrix, linearisation, rows
        self._directions: list[np.ndarray] = []
        self._responses: list[np.ndarray] = []
        self._add(np.tile(_first_direction(bench.case.mesh.points), (rows.stop - rows.start, 1)))

    def _inner(self, left: np.ndarray, right: np.ndarray) -> float:
        return float(np.vdot(left.T, self._mass @ right.T))

    def _norm(self, field: np.ndarray) -> float:
        return float(np.sqrt(self._inner(field, field)))

    def as_state(self, field: np.ndarray) -> np.ndarray:
        state = np.zeros(self._linearisation.states.shape[1:])
        state[self._rows] = field
        return state

    def _add(self, direction: np.ndarray) -> None:
        for known in self._directions * 2:
            direction = direction - known * self._inner(known, direction)
        self._directions.append(direction / self._norm(direction))
        self._responses.append(self._linearisation.tangent(self.as_state(self._directions[-1])))

    def largest(self, time: int, tolerance: float, rival: float) -> tuple[float, np.ndarray, bool]:
        """σ², its direction, and whether it converged. Gives up early on a field that cannot beat the `rival` σ²."""
        while True:
            responses = np.array([response[time] for response in self._responses])
            weighted = np.array([(self._mass @ response.T).T for response in responses])
            values, vectors = np.linalg.eigh(np.einsum("afn,bfn->ab", responses, weighted))
            value, direction = float(values[-1]), np.tensordot(vectors[:, -1], self._directions, 1)
            dual = self._linearisation.adjoint(time, np.tensordot(vectors[:, -1], weighted, 1))[self._rows]
            scaling = sparse.diags_array(1 / self._mass.diagonal())
            image = np.array([cg(self._mass, row, rtol=1e-10, M=scaling)[0] for row in dual])
            error = self._norm(image - value * direction)
            if error <= tolerance * value or value + 4 * error < rival:
                return value, direction, True
            if len(self._directions) == _MOST_DIRECTIONS:
                return value + error, direction, False
            self._add(image - value * direction)


def _changed_together(case: Case) -> list[slice]:
    """The head is left out, as it follows from the others."""
    families = [case.families.rows[family.name] for family in case.families if family.kind != "head"]
    return families if case.classes.per_doubling else [slice(row, row + 1) for row in range(families[-1].stop)]


def sharp_growth(bench: Workbench, linearisation: Linearisation, tolerance: float) -> Growth:
    """`tolerance` is on the relative residual at the last time. The error in σ is of the order of its square."""
    times, fields, vertices = linearisation.states.shape
    squares, worst, converged = np.zeros((times, 2)), np.zeros((2, fields, vertices)), True
    # Deposits do not diffuse, so they usually win, and the mobile fields can then be dismissed early.
    for rows in track(_changed_together(bench.case)[::-1], "Growth constants"):
        search, group = _Search(bench, linearisation, rows), int(rows.start > 0)
        for time in reversed(range(times)):
            last = time == times - 1
            wanted = tolerance if last else _TOLERANCE_BEFORE_THE_END
            value, direction, settled = search.largest(time, wanted, squares[time, group])
            converged &= settled
            if value > squares[time, group]:
                squares[time, group] = value
                if last:
                    worst[group] = search.as_state(direction)
    return Growth(np.sqrt(fields * squares), worst, converged)
