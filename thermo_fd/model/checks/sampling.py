"""How much of a datum the mesh or the steps miss: the datum against its interpolant, in a quadrature fitted to it.

The error estimates measure what that does to a result. This needs no solve, and it names the key.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from thermo_fd.model.case import Case
from thermo_fd.model.data import Site
from thermo_fd.model.evaluation import Values, evaluate_at
from thermo_fd.model.formulas.expressions import COORDINATES, Expression
from thermo_fd.model.quadrature.grids import pieces_of_steps, rough_in_time
from thermo_fd.model.quadrature.means import quadrature_for, rough_in_space
from thermo_fd.model.quadrature.references import references
from thermo_fd.model.quadrature.subdivision import ON_THE_END, gauss_points
from thermo_fd.model.timing.timegrid import TimeGrid

# The shares of the data, in L¹ and in L², that an interpolant may miss.
_ALLOWED = np.array([0.15, 0.4])
# A remedy aims at this share of what is allowed, so that it works at the first try.
_REMEDY_AIM = 1 / 3
# Anything finer is far past the size limits.
_MOST_HALVINGS = 24
_INTERVALS_TRIED = 8
_MORE_PIECES_OF_STEPS = 20_000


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


def _liveliest(rows: np.ndarray) -> int:
    return int(np.ptp(np.nan_to_num(rows, posinf=0, neginf=0), axis=1).argmax())


def _on_a_lattice(
    at: Callable[[np.ndarray], np.ndarray], points: np.ndarray, origin: np.ndarray, h: np.ndarray
) -> np.ndarray:
    """The multilinear interpolant from a regular grid."""
    cell, offset = np.divmod((points - origin) / h, 1)
    seen = np.zeros(len(points))
    for corner in itertools.product((0, 1), repeat=points.shape[1]):
        if (share := np.where(corner, offset, 1 - offset).prod(axis=1)).any():
            seen += share * at(origin + (cell + corner) * h)
    return seen


class MissedInSpace(NamedTuple):
    """By what `factor` to divide h, which is 1 if the mesh sees the datum.

    For what conducts, `resistance` is the share of ∫ 1 / coefficient that the values at the cells' centres get wrong.
    """

    factor: int = 1
    resistance: float = 0.0


def missed_in_space(case: Case, values: Values, formula: Expression, site: Site) -> MissedInSpace:
    if not (rough := rough_in_space(case, values, [formula], site)):
        return MissedInSpace()
    mesh, rule, time = case.mesh, quadrature_for(case, values, formula, site), 0.0
    if "t" in formula.names and formula not in case.initial:
        times = [(i.start + 0.618 * (i.stop - i.start)) for i in TimeGrid.of(case, values).intervals[:_INTERVALS_TRIED]]
        times += np.ravel(references(case, values, rough, COORDINATES).get("t", [[]])[0]).tolist()
        time = times[_liveliest(evaluate_at(case, formula, rule.points, values, np.array(times)[:, None]))]

    def at(points: np.ndarray) -> np.ndarray:
        return evaluate_at(case, formula, points, values, time)

    exact, resistance = at(rule.points), 0.0
    misses = [
        _miss(
            exact, mesh.sampling(rule.cells, mesh.weights_in(rule.cells, rule.points)) @ at(mesh.points), rule.weights
        )
    ]
    if site.on_cells:
        misses.append(_miss(exact, centres := at(mesh.centres)[rule.cells], rule.weights))
        with np.errstate(all="ignore"):
            errors = np.bincount(rule.cells, rule.weights * (1 / exact - 1 / centres))
            wrong = abs(errors.sum()) if mesh.dimension == 1 else np.abs(errors).sum()  # in series they may cancel
            resistance = float(np.nan_to_num(wrong / (rule.weights @ (1 / centres)), posinf=0)) * site.conducts
    if min(misses) <= 1:
        return MissedInSpace(1, resistance)
    origin = mesh.points.min(axis=0)
    h = np.ptp(mesh.points, axis=0) / mesh.divisions if mesh.is_regular and mesh.divisions else np.array(mesh.h)
    factor = _factor_needed(
        lambda factor: _miss(exact, _on_a_lattice(at, rule.points, origin, h / factor), rule.weights)
    )
    return MissedInSpace(factor, resistance)


def shorter_step_needed(case: Case, values: Values, formula: Expression, wall: np.ndarray | None = None) -> int:
    """1 if the steps see the datum, and otherwise by how much to divide the step. A `wall` is given by its corners."""
    if not (rough := rough_in_time(case, values, [formula], wall)[0]):
        return 1
    grid, pieces = TimeGrid.of(case, values).times, pieces_of_steps(case, values, rough, _MORE_PIECES_OF_STEPS)
    times, steps = gauss_points(pieces).ravel(), np.repeat(pieces.owners, 2)
    starts, lengths = grid[steps], np.diff(grid)[steps]
    places = case.mesh.points[:1]
    if formula.varies_in_space:
        places = case.mesh.points if wall is None else wall[:, 0]
        others = references(case, values, rough, "t", wall)
        own = [np.hstack([others[axis].low for axis in COORDINATES[: case.mesh.dimension]])] if "x" in others else []
        places = np.vstack([places[:: 1 + len(places) // 200], *own])
    rows = evaluate_at(case, formula, places, values, times[:: 1 + len(times) // 2000, None]).T
    point = places[[_liveliest(rows)]]
    exact, weights = (
        evaluate_at(case, formula, point, values, times[:, None])[:, 0],
        lengths * np.repeat(pieces.shares, 2),
    )

    def miss(factor: int) -> float:
        part, offset = np.divmod((times - starts) / lengths * factor, 1)
        # Read just inside each step, as a pulse may jump at its ends.
        ends = (starts + (part + end) * lengths / factor for end in (ON_THE_END, 1 - ON_THE_END))
        first, last = (evaluate_at(case, formula, point, values, end[:, None])[:, 0] for end in ends)
        return _miss(exact, (1 - offset) * first + offset * last, weights)

    return 1 if miss(1) <= 1 else _factor_needed(miss)
