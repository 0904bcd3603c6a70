"""The model's counterpart of each row of data: a value, or its mean over a span of time and along a segment."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from thermo_fd.model.case import Case
from thermo_fd.model.settings.observations import Observations

# Each panel of a mean over time adds readings to every solve.
_MOST_PANELS_IN_TIME = 48
# Those of a mean along a segment are cheaper, as they share their time.
_MOST_PANELS_IN_SPACE = 200
# Rows that each have their own time and place are read in grids, with at most so many readings for each one wanted.
_MOST_WASTE = 128
# The state is copied for each instant of a grid, so a long log is read in pieces.
_MOST_INSTANTS = 2000


class Rule(NamedTuple):
    """The model is observed at all the times and points of each of the `grids`.

    `weights` takes those numbers, in order, to the rows.
    """

    grids: list[tuple[np.ndarray, np.ndarray]]
    weights: Any


def _shares(resolutions: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Equally weighted points of spans that are so many steps or cells long: two Gauss points in each panel.

    Gives the number of points in each span, and then all their shares. An empty span has one point.
    """
    panels = np.clip(np.ceil(resolutions - 1e-9), 0, most).astype(int)
    counts = np.maximum(2 * panels, 1)
    position, panels = _positions(counts), np.repeat(panels, counts)
    return counts, (position // 2 + 0.5 + (2 * (position % 2) - 1) / 12**0.5) / np.maximum(panels, 1) * (panels > 0)


def _positions(counts: np.ndarray) -> np.ndarray:
    """0 to count − 1, for each count in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _cuts(when: np.ndarray, where: np.ndarray) -> list[int]:
    """Where to cut pairs that are in order of time, so that the grid over each piece holds little else."""
    starts = np.flatnonzero(np.diff(when, prepend=-1)).tolist()
    cuts, met, times = [0], set[int](), 0
    for start, stop in itertools.pairwise([*starts, len(when)]):
        new, times = set(where[start:stop].tolist()) - met, times + 1
        wasteful = new and (len(met) + len(new)) * times > _MOST_WASTE * (stop - cuts[-1])
        if wasteful or times > _MOST_INSTANTS:
            cuts.append(start)
            new, met, times = set(where[start:stop].tolist()), set(), 1
        met |= new
    return [*cuts, len(when)]


def averaging_rule(case: Case, rows: Observations) -> Rule:
    """Before t = 0, the model has its initial state."""
    spans, segments, h = rows.until - rows.times, rows.to - rows.points, float(np.median(case.mesh.diameters))
    in_time, shares = _shares(spans / case.time.step / 2, _MOST_PANELS_IN_TIME)
    instants = np.maximum(np.repeat(rows.times, in_time) + np.repeat(spans, in_time) * shares, 0)
    in_space, shares = _shares(np.linalg.norm(segments, axis=1) / h, _MOST_PANELS_IN_SPACE)
    places = np.repeat(rows.points, in_space, axis=0) + shares[:, None] * np.repeat(segments, in_space, axis=0)
    (times, when), (points, where) = (np.unique(part, axis=0, return_inverse=True) for part in (instants, places))
    counts = in_time * in_space
    row, position = np.repeat(np.arange(len(counts)), counts), _positions(counts)
    when = when.ravel()[(np.cumsum(in_time) - in_time)[row] + position // in_space[row]]
    where = where.ravel()[(np.cumsum(in_space) - in_space)[row] + position % in_space[row]]
    order, grids, columns, size = np.argsort(when, kind="stable"), [], np.empty(len(row), dtype=int), 0
    for start, stop in itertools.pairwise(_cuts(when[order], where[order])):
        piece = order[start:stop]
        (own_times, t), (own_points, p) = (np.unique(part[piece], return_inverse=True) for part in (when, where))
        grids.append((times[own_times], points[own_points]))
        columns[piece], size = size + t * len(own_points) + p, size + len(own_times) * len(own_points)
    entries = 1 / counts[row], columns, np.append(0, np.cumsum(counts))
    return Rule(grids, sparse.csr_array(entries, shape=(len(counts), size)))
