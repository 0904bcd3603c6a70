"""How the runs that a case is compared with read a value between their vertices or their time levels.

An interpolation's error depends on where the point falls in its cell or step, so it does not scale from one grid to the
next as Richardson's rule needs. Each of those runs therefore replaces its own interpolation error by that of the case,
scaled by the square of the ratio of their spacings. Both come from its second derivatives (Zhang and Naga, 2005).
"""

import itertools
from dataclasses import replace

import numpy as np
from scipy import sparse

from thermo_fd.model.case import Case
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.timing.timegrid import TimeGrid

# Smaller weights are rounding, as where a point lies on a vertex of both meshes.
_ROUNDING = 1e-9


def _quadratics(offsets: np.ndarray) -> np.ndarray:
    pairs = itertools.combinations_with_replacement(offsets.T, 2)
    return np.column_stack([a * b for a, b in pairs])


def _stencil(mesh: Mesh, like: Mesh, ratio: float, point: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """From a quadratic that is fitted to the vertices around the point, by least squares."""
    (cell,), (weights,) = mesh.locate(point[None])
    (like_cell,), (like_weights,) = like.locate(point[None])
    corners = mesh.cells[cell]
    patch = np.unique(mesh.cells[np.isin(mesh.cells, corners).any(axis=1)])
    scale = np.ptp(mesh.points[patch], axis=0)

    def interpolation_errors(vertices: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return shares @ _quadratics((vertices - point) / scale)

    wanted = ratio**2 * interpolation_errors(like.points[like.cells[like_cell]], like_weights)
    change = wanted - interpolation_errors(mesh.points[corners], weights)
    offsets = (mesh.points[patch] - point) / scale
    linear, quadratic = np.column_stack([np.ones(len(patch)), offsets]), _quadratics(offsets)
    left, singular, right = np.linalg.svd(quadratic - linear @ np.linalg.pinv(linear) @ quadratic, full_matrices=False)
    stencil = left @ np.divide(right @ change, singular, out=np.zeros(len(singular)), where=singular > _ROUNDING)
    return (patch, stencil) if np.abs(stencil).max() > _ROUNDING else None


def has_points(case: Case) -> bool:
    return not case.vessel and any(q.at is not None and q.through is None for q in case.quantities.values())


def read_like(case: Case, like: Mesh, ratio: float) -> Case:
    """With its values at points read as on the mesh `like`, whose cells are `ratio` times smaller."""
    if case.mesh is like or not has_points(case):
        return case
    quantities = {
        name: replace(q, stencil=_stencil(case.mesh, like, ratio, np.array(q.at))) if q.at and not q.through else q
        for name, q in case.quantities.items()
    }
    return replace(case, quantities=quantities)


def _spans(grid: TimeGrid, instants: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The step of each instant, that step's length, and the error there of the linear interpolant of t²."""
    steps = grid.steps_containing(instants)
    start, stop = grid.times[steps], grid.times[steps + 1]
    return steps, stop - start, (instants - start) * (stop - instants)


def correction_in_time(grid: TimeGrid, like: TimeGrid, instants: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """Some time levels, and a matrix from the values there to what must be added at the instants.

    No level is used that is from before a jump in the data.
    """
    (steps, lengths, own), (_, like_lengths, wanted) = _spans(grid, instants), _spans(like, instants)
    change = (lengths / like_lengths) ** 2 * wanted - own
    ends = np.append(grid.restarts, grid.steps)
    interval = ends.searchsorted(steps, "right") - 1
    first = np.maximum(steps - 1, ends[interval] + 1)
    rows = np.flatnonzero(
        (np.abs(change) > _ROUNDING * lengths**2) & (first <= steps) & (first + 2 <= ends[interval + 1])
    )
    levels = first[rows, None] + np.arange(3)
    times = grid.times[levels]
    # Newton's second divided difference.
    weights = change[rows, None] / ((times - np.roll(times, 1, axis=1)) * (times - np.roll(times, 2, axis=1)))
    used, columns = np.unique(levels.ravel(), return_inverse=True)
    matrix = sparse.csr_array((weights.ravel(), (np.repeat(rows, 3), columns)), shape=(len(instants), len(used)))
    return grid.times[used], matrix
