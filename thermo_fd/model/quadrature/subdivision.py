"""Adaptive bisection of cells, time steps or ranges of sizes, until the functions in a formula are resolved.

Sums and products of resolved functions are resolved too. So each function is judged by itself, against its own range,
and neither its amplitude nor its background matters. It is *rough* on a piece where it covers half of that range.
"""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from thermo_fd.model.formulas.expressions import GATHERED, MEAN, SUM, Curve, Expression
from thermo_fd.model.quadrature.intervals import Enclosures, Interval, variation

_LINEAR = ("+", "*", "negate", SUM, GATHERED, MEAN)
# Shares of a function's range. A wave is rough with under six points to its period.
_ROUGH = 0.5
# Bisection goes on to this share, over a piece and half its length around it. That also grades the pieces.
_RESOLVED = 0.25
# One curve may hold features of any size, so it is rough already where it leaves its chord by this share
# of its range, or of its own size there.
_OFF_THE_CHORD = 0.01
_ROUNDING = 1e-9
# As a share of a piece: a knot or a jump that is so near its end lies on that end.
ON_THE_END = 1e-6
# Once the budget is spent, so many pieces still go on at each level. That is enough to follow a few narrow features.
_ALWAYS_SPLIT = 16


def functions_in(formulas: Iterable[Expression], axes: Collection[str], known: Collection[str]) -> list[Expression]:
    """The parts that are nonlinear functions of these axes, and that read no other names but the `known` ones.

    In data that are gathered into size classes, they may also read the size i.
    """
    pending, met, functions, usable = list(formulas), set(), [], {*axes, *known, "i"}
    while pending:
        node = pending.pop()
        if node.arguments and not node.names.isdisjoint(axes) and node not in met:
            met.add(node)
            pending += node.named_arguments
            is_linear = node.head in _LINEAR or (node.head == "/" and node.arguments[1].names.isdisjoint(axes))
            functions += [node] * (not is_linear and node.names <= usable)
    return functions


def _off_the_chord(curve: Curve, x: Interval) -> np.ndarray:
    """A bound on the distance from the straight line between the interval's ends."""
    if curve.stepwise:
        return np.where(variation(curve, x) > 0, np.inf, 0)
    slopes = np.concatenate([[0], np.diff(curve.values) / np.diff(curve.knots), [0]])
    bends, length = np.cumsum(np.abs(np.diff(slopes, prepend=0))), x.high - x.low
    first, last = (curve.knots.searchsorted(end) for end in (x.low + ON_THE_END * length, x.high - ON_THE_END * length))
    return (bends[last] - bends[first]) * length / 4


class Judge:
    """Says how rough some functions are on boxes along these `axes`. `others` has the intervals of all other names.

    Those may have a first axis with several choices, of which the worst counts.
    """

    def __init__(self, functions: Sequence[Expression], axes: Sequence[str], others: Mapping[str, Interval]) -> None:
        self.functions, self.axes, self._others = functions, axes, others
        self._ranges = [Interval(np.inf, -np.inf)] * len(functions)

    def __call__(self, boxes: Interval, share: float, more: Mapping[str, Interval] | None = None) -> np.ndarray:
        """Over (function, box): above 1 where it covers more than this `share` of its range."""
        own = {axis: Interval(boxes.low[:, k], boxes.high[:, k]) for k, axis in enumerate(self.axes)}
        enclose = Enclosures({**self._others, **(more or {}), **own})
        rows = [self._roughness(k, enclose, share) for k in range(len(self.functions))]
        return np.reshape([np.atleast_2d(row).max(axis=0) for row in rows], (len(rows), len(boxes.low)))

    @np.errstate(all="ignore")
    def _roughness(self, k: int, enclose: Enclosures, share: float) -> np.ndarray:
        node = self.functions[k]
        low, high = np.broadcast_arrays(*enclose(node))
        whole = _widened(self._ranges[k], low, high)
        span = max(whole.high - whole.low, _ROUNDING * max(map(abs, whole)), 0) if whole.low <= whole.high else 1.0
        roughness = np.minimum(np.nan_to_num((high - low) / span), 1) / share
        if node.curve:
            scale = np.minimum(span, np.maximum(np.abs(low), np.abs(high)))
            bend = _off_the_chord(node.curve, enclose(node.arguments[0])) / (_OFF_THE_CHORD * scale * share / _ROUGH)
            roughness = np.where((bend > 1) & (high > low), 1 + roughness, 0)
        elif node.head in ("min", "max") and share < _ROUGH:
            # A derivative jumps at the corner of a ramp, so that is followed as a jump is.
            a, b = map(enclose, node.arguments)
            roughness = np.where((a.low < b.high) & (b.low < a.high) & (high > low), 1 + roughness, roughness)
        # Enclosures are too wide while their pieces are large, so only those of finished pieces are kept.
        self._ranges[k] = _widened(self._ranges[k], low[roughness <= 1], high[roughness <= 1])
        return roughness

    def rough_on(self, boxes: Interval, more: Mapping[str, Interval] | None = None) -> np.ndarray:
        """Over (function, box)."""
        return self(boxes, _ROUGH, more) > 1

    def those_rough(self, is_rough: np.ndarray) -> list[Expression]:
        """The functions that are rough on any box."""
        return [node for node, row in zip(self.functions, is_rough, strict=True) if row.any()]


def _widened(interval: Interval, low: np.ndarray, high: np.ndarray) -> Interval:
    ends = np.concatenate([low[np.isfinite(low)], high[np.isfinite(high)]])
    return Interval(ends.min(initial=interval.low), ends.max(initial=interval.high))


def boxes_of(corners: np.ndarray, margin: float = 0.0, within: Interval | None = None) -> Interval:
    """The bounding boxes of pieces, each widened by this share of its size. `corners` is over (piece, corner, axis)."""
    each = np.ascontiguousarray(corners.transpose(1, 0, 2))
    low, high = each.min(axis=0), each.max(axis=0)
    ends = low - margin * (high - low), high + margin * (high - low)
    return Interval(*(np.clip(end, *within) if within else end for end in ends))


class Pieces(NamedTuple):
    """Each is a simplex with these `corners`, and this share of its owner. An `unresolved` one is still rough."""

    corners: np.ndarray
    owners: np.ndarray
    shares: np.ndarray
    unresolved: np.ndarray


def _halves(corners: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """By the midpoint of each one's longest edge. All the first halves come first."""
    edges, rows = np.array(list(itertools.combinations(range(corners.shape[1]), 2))), np.arange(len(corners))
    lengths = (((corners[:, edges[:, 0]] - corners[:, edges[:, 1]]) * scales[:, None]) ** 2).sum(axis=2)
    start, end = edges[lengths.argmax(axis=1)].T
    first, second = corners.copy(), corners.copy()
    first[rows, end] = second[rows, start] = (corners[rows, start] + corners[rows, end]) / 2
    return np.concatenate([first, second])


def subdivided(
    corners: np.ndarray, judge: Judge, budget: int, depth: int, by_owner: Mapping[str, np.ndarray] | None = None
) -> Pieces:
    """Bisect simplices into about `budget` more pieces at most. `by_owner` has names that are fixed within each."""
    own = boxes_of(corners)
    within, extents = Interval(own.low.min(axis=0), own.high.max(axis=0)), own.high - own.low
    is_used = [any(axis in node.names for node in judge.functions) for axis in judge.axes]
    scales = np.divide(is_used, extents, out=np.zeros(extents.shape), where=extents > 0)
    owners, finished = np.arange(len(corners)), []
    for level in range(depth + 1):
        fixed = {name: Interval(values[owners], values[owners]) for name, values in (by_owner or {}).items()}
        roughness = judge(boxes_of(corners, 0.5, within), _RESOLVED, fixed).max(axis=0, initial=0)
        split = np.flatnonzero(roughness > 1) if level < depth else np.zeros(0, dtype=int)
        split = split[np.argsort(-roughness[split], kind="stable")[: max(budget // 2, _ALWAYS_SPLIT)]]
        kept = np.ones(len(owners), dtype=bool)
        kept[split], budget = False, budget - len(split)
        finished.append((corners[kept], owners[kept], np.full(kept.sum(), 0.5**level), roughness[kept] > 1))
        if not len(split):
            break
        corners, owners = _halves(corners[split], scales[owners[split]]), np.tile(owners[split], 2)
    return Pieces(*map(np.concatenate, zip(*finished, strict=True)))


def gauss_points(pieces: Pieces) -> np.ndarray:
    """Over (piece, point, axis), with equal weights: the rule of degree 2.

    An unresolved piece has seeded random points instead, or a thin layer could pass between them in every cell alike.
    """
    count = pieces.corners.shape[1]
    side = (1 - (count + 1) ** -0.5) / count
    points = (side + (1 - count * side) * np.eye(count)) @ pieces.corners
    scattered = np.random.default_rng(0).dirichlet(np.ones(count), (int(pieces.unresolved.sum()), count))
    points[pieces.unresolved] = scattered @ pieces.corners[pieces.unresolved]
    return points
