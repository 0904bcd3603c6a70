"""Whether the mesh and the time steps see a case's data: each formula against its own interpolant.

Refining cannot tell, since a spill between two vertices is missed by the refined meshes too. So formulas are
read on a much denser grid, which crowds around the places that their own form points to.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np

from thermo_fd.model.case import Case
from thermo_fd.model.evaluation import Values, evaluate_at
from thermo_fd.model.formulas.expressions import COORDINATES, ZERO, Expression, zero_of
from thermo_fd.model.timing.timegrid import TimeGrid

# The shares of the data, in L¹ and in L², that an interpolant may miss. A remedy aims for a third of each.
_ALLOWED = np.array([0.15, 0.4])
# A remedy aims at this share of what is allowed, so that it works at the first try.
_REMEDY_AIM = 1 / 3
# Anything finer is far past the size limits.
_MOST_HALVINGS = 24
# By dimension: the evenly spread points per axis, the most landmarks per axis, and the points around each.
_DENSITY = {1: (3000, 200, 64), 2: (90, 3, 24), 3: (18, 1, 10)}
_IRRATIONAL = 0.381966


def landmarks(expression: Expression, axis: str, values: Values) -> np.ndarray:
    """Where narrow features may lie: the zeros of what is affine in the axis, the edges of pulses, and knots."""
    found: list[float] = []
    for node in expression.walk():
        inner = node.arguments[0] if node.jumps or node.curve else node
        if axis not in inner.names or not inner.is_affine_in(frozenset({axis})):
            continue
        levels = [Expression(knot) for knot in node.curve.knots[:2000].tolist()] if node.curve else [ZERO]
        zeros = [zero_of(inner, axis, level) for level in (node.jump_levels if node.head == "pulse" else levels)]
        usable = [zero for zero in zeros if all(name in values and not np.ndim(values[name]) for name in zero.names)]
        places = [float(zero.evaluate(values)) for zero in usable]
        found += [*places, *([sum(places) / len(places)] if node.head == "pulse" and places else [])]
    return np.array(list(dict.fromkeys(found)))


def _dense_axis(low: float, high: float, marks: np.ndarray, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Points along one axis, and their quadrature weights."""
    count, most, crowd = _DENSITY[dimension]
    marks = marks[(low <= marks) & (marks <= high)]
    marks = marks[np.argsort(marks == low, kind="stable")][:most]  # a bare x points to 0, which seldom matters
    offsets = (high - low) * np.geomspace(3 / count if dimension == 1 else 1 / count, 1e-7 ** (1 / dimension), crowd)
    crowds = (marks[:, None] + np.concatenate([offsets, -offsets])).ravel()
    even = low + (high - low) * (np.arange(count) + _IRRATIONAL * np.arange(1, count + 1) % 1) / count
    points = np.unique(np.concatenate([even, crowds[(low < crowds) & (crowds < high)]]))
    return points, np.diff(np.concatenate([[low], (points[1:] + points[:-1]) / 2, [high]]))


def _miss(exact: np.ndarray, seen: np.ndarray, weights: np.ndarray) -> float:
    """How far `seen` is from `exact`, over what is allowed. The data are measured from their background level."""
    usable = np.isfinite(exact) & np.isfinite(seen)
    if not usable.any() or np.ptp(exact[usable]) <= 1e-6 * np.abs(exact[usable]).max():
        return 0.0
    exact, seen, weights = exact[usable], seen[usable], weights[usable]
    order = np.argsort(exact)
    background = exact[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]]
    errors, sizes = np.abs([exact - seen, exact - background]) / np.ptp(exact)
    shares = [weights @ errors / (weights @ sizes), np.sqrt(weights @ errors**2 / (weights @ sizes**2))]
    return float(np.max(shares / _ALLOWED))


def _factor_needed(miss_at: Callable[[int], float]) -> int:
    return next((2**k for k in range(1, _MOST_HALVINGS) if miss_at(2**k) < _REMEDY_AIM), 2**_MOST_HALVINGS)


class Probe:
    """One expression on a dense grid over the box of `vertices`: the whole mesh, or one wall.

    A coefficient that is taken `on_cells` may also jump on their faces.
    """

    def __init__(
        self,
        case: Case,
        expression: Expression,
        values: Values,
        vertices: np.ndarray | None = None,
        on_cells: bool = False,
    ) -> None:
        self._on_cells = on_cells
        self._case, self._expression, self._values, self._wall = case, expression, values, vertices

    def _at(self, points: np.ndarray, time: np.ndarray | float) -> np.ndarray:
        return evaluate_at(self._case, self._expression, points, self._values, time)

    @cached_property
    def _space(self) -> tuple[np.ndarray, np.ndarray]:
        """Dense points and their weights. On a wall that is not flat along an axis, just its vertices."""
        mesh = self._case.mesh
        corners = mesh.points if self._wall is None else mesh.points[self._wall]
        low, high = corners.min(axis=0), corners.max(axis=0)
        used = [name in self._expression.names and b > a for name, a, b in zip(COORDINATES, low, high, strict=False)]
        if not any(used) or (self._wall is not None and mesh.divisions is None):
            return corners[:: 1 + len(corners) // 200], np.ones(len(corners[:: 1 + len(corners) // 200]))
        if mesh.divisions is None:
            used = [True] * mesh.dimension
        axes = [
            _dense_axis(a, b, landmarks(self._expression, name, self._values), sum(used))
            if wanted
            else (np.array([a]), np.ones(1))
            for name, a, b, wanted in zip(COORDINATES, low, high, used, strict=False)
        ]
        points, weights = (np.stack(np.meshgrid(*part), -1).reshape(-1, len(axes)) for part in zip(*axes, strict=True))
        inside = slice(None) if mesh.divisions else mesh.locate(points, thorough=False)[0] >= 0
        return points[inside], weights.prod(axis=1)[inside]

    @cached_property
    def _liveliest(self) -> tuple[float, np.ndarray]:
        """The time at which it varies most in space, and the point at which it varies most in time."""
        points, end = self._space[0], self._case.time.end
        if "t" not in self._expression.names or not self._expression.varies_in_space:
            return 0.0, points[:1]
        marks = landmarks(self._expression, "t", self._values)[:8]
        times = np.concatenate([marks[(marks > 0) & (marks < end)], (np.arange(8) + _IRRATIONAL) / 8 * end])
        found = np.nan_to_num(self._at(points, times[:, None]), posinf=0, neginf=0)
        return times[np.ptp(found, axis=1).argmax()], points[[np.ptp(found, axis=0).argmax()]]

    def _on_lattice(self, spacing: np.ndarray, time: float) -> np.ndarray:
        """The multilinear interpolant from a regular grid."""
        points, origin = self._space[0], self._case.mesh.points.min(axis=0)
        cell, offset = np.divmod((points - origin) / spacing, 1)
        seen = np.zeros(len(points))
        for corner in itertools.product((0, 1), repeat=points.shape[1]):
            if (share := np.where(corner, offset, 1 - offset).prod(axis=1)).any():
                seen += share * self._at(origin + (cell + corner) * spacing, time)
        return seen

    def finer_mesh_needed(self, time: float | None = None) -> int:
        """1 if the mesh sees the data, and otherwise by how much to divide h."""
        mesh, axes = self._case.mesh, frozenset(COORDINATES)
        if self._expression.names.isdisjoint(axes) or self._expression.is_affine_in(axes):
            return 1
        (points, weights), time = self._space, self._liveliest[0] if time is None else time
        exact = self._at(points, time)
        if mesh.divisions is None or not mesh.is_regular:
            spacing = np.full(mesh.dimension, mesh.h)
            seen = mesh.interpolate(self._at(mesh.points, time), points)
            centres = mesh.centres[mesh.locate(points, thorough=False)[0]] if self._on_cells else points
        else:
            spacing = np.ptp(mesh.points, axis=0) / mesh.divisions
            origin = mesh.points.min(axis=0)
            seen, centres = self._on_lattice(spacing, time), origin + ((points - origin) // spacing + 0.5) * spacing
        if _miss(exact, seen, weights) <= 1 or (self._on_cells and _miss(exact, self._at(centres, time), weights) <= 1):
            return 1
        return _factor_needed(lambda factor: _miss(exact, self._on_lattice(spacing / factor, time), weights))

    def shorter_step_needed(self) -> int:
        """1 if the steps see the data, and otherwise by how much to divide the step."""
        if "t" not in self._expression.names:
            return 1
        grid, point = TimeGrid.of(self._case, self._values), self._liveliest[1]
        times, weights = _dense_axis(0, self._case.time.end, landmarks(self._expression, "t", self._values), 1)
        steps, exact = grid.steps_containing(times), self._at(point, times[:, None])[:, 0]
        starts, lengths = grid.times[steps], np.diff(grid.times)[steps]

        def miss(factor: int) -> float:
            part, offset = np.divmod((times - starts) / lengths * factor, 1)
            # Read just inside each step, as a pulse may jump at its ends.
            ends = [self._at(point, (starts + (part + end) * lengths / factor)[:, None]) for end in (1e-6, 1 - 1e-6)]
            return _miss(exact, (1 - offset) * ends[0][:, 0] + offset * ends[1][:, 0], weights)

        return 1 if miss(1) <= 1 else _factor_needed(miss)


def cells_cut_by_jumps(case: Case, expression: Expression, values: Values) -> np.ndarray:
    """The cells of the mesh's sample within which a pulse or a step in space changes its value."""
    mesh, cut = case.mesh.sample, np.zeros(case.mesh.sample.cell_count, dtype=bool)
    for node in expression.walk():
        if node.jumps and node.varies_in_space and "t" not in node.names and not case.families.used_by([node]):
            middle = evaluate_at(case, node, mesh.centres, values, 0.0)
            for corner in mesh.cells.T:
                cut |= (
                    evaluate_at(case, node, 0.9999 * mesh.points[corner] + 1e-4 * mesh.centres, values, 0.0) != middle
                )
    return np.flatnonzero(cut)


def resistance_in_doubt(case: Case, expression: Expression, values: Values) -> float:
    """The share of ∫ 1 / coefficient that is wrong because each cell takes the value at its centre."""
    mesh, cut = case.mesh.sample, cells_cut_by_jumps(case, expression, values)
    if not len(cut):
        return 0.0
    corners = mesh.cells.shape[1]
    along = (np.arange(200) + 0.5) / 200
    spread = np.c_[along, 1 - along] if corners == 2 else np.random.default_rng(0).dirichlet(np.ones(corners), 48)
    inside = np.einsum("qa,cad->cqd", spread, mesh.points[mesh.cells[cut]]).reshape(-1, mesh.dimension)
    with np.errstate(all="ignore"):
        true, taken = (
            1 / evaluate_at(case, expression, at, values, case.time.end / 2) for at in (inside, mesh.centres)
        )
        wrong = mesh.volumes[cut] @ np.abs(true.reshape(len(cut), -1).mean(axis=1) - taken[cut])
        return float(np.nan_to_num(wrong / (mesh.volumes @ taken)))
