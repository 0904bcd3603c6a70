"""The parts of a discretisation error, each from twins of the run that differ in one resolution alone.

The parts are kept apart since they can cancel. Coarser twins are cheaper, so finer ones serve only where those cannot.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from thermo_fd.analysis.accuracy.richardson import ROUGH_ORDER, estimate
from thermo_fd.analysis.accuracy.twins import Measure, Outputs, Twins
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model.checks.resolution import jumps_inside_cells
from thermo_fd.model.checks.sizes import jumps_between_classes, order_of_gathering
from thermo_fd.model.evaluation import on_vertices, stays_uniform
from thermo_fd.workbench import Values

_RUNS_FOR_AN_ORDER = 3
# Fewer cells along an axis, or fewer equal steps, are not halved.
_LEAST_TO_HALVE = 4
# In vertices × fields × steps: a finer twin is run if it costs less than this.
_CHEAP = 2e7
_ORDER_IN_SPACE = 2
_ORDER_IN_SIZE = 2
# Half as many classes as this still grow as the true clusters do, to a few per cent.
_MANY_PER_DOUBLING = 8


class Level(NamedTuple):
    """How many times each resolution is halved. It is doubled where this is negative."""

    space: int = 0
    time: int = 0
    sizes: int = 0


class Parts(NamedTuple):
    """The size of each number's error. A part is None where it could not be checked, or there are no classes."""

    space: Outputs | None
    time: Outputs | None
    sizes: Outputs | None = None

    def total(self, output: int) -> np.ndarray | None:
        parts = [part[output] for part in self if part is not None]
        return np.sum(parts, axis=0) if parts else None


def _ladder(solve: Callable[[int], Outputs | None], own: Outputs, *directions: Iterable[int]) -> dict[int, Outputs]:
    """The outputs at up to three neighbouring levels. Each direction is followed until one of its twins fails."""
    found = {0: own}
    for levels in directions:
        for level in levels:
            if len(found) == _RUNS_FOR_AN_ORDER or (outputs := solve(level)) is None:
                break
            found[level] = outputs
    return found


def _no_error(outputs: Outputs) -> Outputs:
    return [0 * np.abs(output) for output in outputs]


class _Comparison:
    def __init__(self, twins: Twins, measure: Measure, values: Values | None, assumed: float) -> None:
        self._twins, self._measure, self._values, self._assumed = twins, measure, values, assumed
        self._case, self._counts = twins.base.case, np.array(twins.base.time_grid(values).counts)
        self._solved: dict[Level, Outputs | None] = {}

    def solve(self, level: Level) -> Outputs | None:
        """A twin that fails or is unstable says nothing about the run itself."""
        if level not in self._solved:
            try:
                outputs, ailments = self._measure(self._twins.at(*level))
                self._solved[level] = None if any(ailment.unstable for ailment in ailments) else outputs
            except (ComputationError, InputError):
                self._solved[level] = None
        return self._solved[level]

    def _by_way_of(self, wanted: Level, start: Level, detour: Level, end: Level) -> Outputs | None:
        """The parts add up, so the move from `start` to `wanted` is that between two cheaper twins, if they solve."""
        known, before = self.solve(start), self.solve(detour)
        if known and before and (after := self.solve(end)):
            return [value + (new - old) for value, old, new in zip(known, before, after, strict=True)]
        return self.solve(wanted)

    def _is_cheap(self, space: int, time: int) -> bool:
        mesh, fields = self._case.mesh, self._case.families.fields
        return len(mesh.points) * len(fields) * self._counts.sum() * 2.0 ** (mesh.dimension * space + time) <= _CHEAP

    def _estimates(self, ladder: dict[int, Outputs], ratio: Callable[[int], float], theory: float) -> Outputs | None:
        """`ratio` gives that between a level and the next finer one."""
        levels = sorted(ladder, reverse=True)
        if len(levels) < 2:
            return None
        ratios, runs = list(map(ratio, levels[1:])), zip(*(ladder[level] for level in levels), strict=True)
        return [estimate(own, run, ratios, theory, self._assumed) for own, run in zip(ladder[0], runs, strict=True)]

    def _coarser_meshes(self, rough: bool) -> list[int]:
        """Those that are like the case's own: halved along the same axes, and with faces where it has them on jumps."""
        if (near := self._twins.mesh(-1)) is None:
            return []
        far, own = self._twins.mesh(-2), self._case.mesh.divisions or ()
        alike = [t is not None and (rough or not jumps_inside_cells(self._case, t.mesh)) for t in (near, far)]
        # An axis that cannot be halved shows its error only if it is refined.
        if not (alike[0] and min(own, default=_LEAST_TO_HALVE) >= _LEAST_TO_HALVE) and self._is_cheap(1, 0):
            return []
        same_axes = all(
            (count >= _LEAST_TO_HALVE) == (half >= _LEAST_TO_HALVE)
            for count, half in zip(own, near.mesh.divisions or (), strict=True)
        )
        return [-1, -2] if all(alike) and same_axes else [-1]

    def _mesh_ratio(self, level: int) -> float:
        twin = self._twins.mesh(level) if level < 0 else None
        return twin.ratio if twin else 2.0

    def _step_ratio(self, level: int) -> float:
        return float(np.min(np.ceil(self._counts * 2.0 ** (level + 1)) / np.ceil(self._counts * 2.0**level)))

    def _in_space(self, level: int) -> Outputs | None:
        if level == -2 and self._counts.min() >= _LEAST_TO_HALVE:
            return self._by_way_of(Level(-2, 0), Level(-1, 0), Level(-1, -1), Level(-2, -1))
        return self.solve(Level(space=level))

    def _in_time(self, meshes: dict[int, Outputs], sizes: int, level: int) -> Outputs | None:
        """The error of the steps hardly depends on the mesh or on the classes, so it is found on the coarser ones."""
        if level == -2 and -2 in meshes:
            return self._by_way_of(Level(-1, -2), Level(-1, -1), Level(-2, -1), Level(-2, -2))
        return self.solve(Level(-1 if -1 in meshes else 0, level, sizes))

    def _with_misplacement(self, errors: Outputs, base: Outputs, twins: Twins) -> Outputs | None:
        """Nested grids may misplace a jump alike, or so that other errors cancel. Moving it shows what is at stake."""
        moved = _Comparison(twins, self._measure, self._values, self._assumed).solve(Level())
        return moved and [np.maximum(e, np.abs(own - other)) for e, own, other in zip(errors, base, moved, strict=True)]

    def _in_sizes(self, base: Outputs) -> Outputs | None:
        classes, count = self._case.classes, self._twins.per_doubling
        if classes.per_doubling is None:
            return None
        if len(classes) == classes.largest:
            return _no_error(base)
        coarser = [level for level in (-1, -2) if count(level) < count(level + 1)]
        # Coarser grids that are not nested in this one err in ways of their own, so then a finer one is run too.
        nested = coarser if classes.per_doubling % 4 == 0 else coarser[:1]
        ladder = _ladder(lambda level: self.solve(Level(sizes=level)), base, nested, (1, 2))
        values, rough = on_vertices(self._case, self._values or {}), jumps_between_classes(self._case)
        order = order_of_gathering(self._case, values, list(map(count, sorted(ladder)[-2:])))
        order = float(np.clip(order, ROUGH_ORDER, ROUGH_ORDER if rough else _ORDER_IN_SIZE))
        errors = self._estimates(ladder, lambda level: count(level + 1) / count(level), order)
        return self._with_misplacement(errors, base, self._twins.moved_in_size) if rough and errors else errors

    def parts(self, base: Outputs) -> Parts:
        rough = jumps_inside_cells(self._case, self._case.mesh)
        finer, uniform = (
            [level for level in (1, 2) if self._is_cheap(level, 0)],
            stays_uniform(self._case, self._values or {}),
        )
        meshes = {0: base} if uniform else _ladder(self._in_space, base, self._coarser_meshes(rough), finer)
        mesh = -1 if -1 in meshes else 0
        longer = [-1, -2] if self._counts.min() >= _LEAST_TO_HALVE else []
        shorter = [1, 2] if self._is_cheap(mesh, 2) else [1]
        has_many = not mesh and (self._case.classes.per_doubling or 0) >= _MANY_PER_DOUBLING
        fewer = self.solve(Level(sizes=-1)) if has_many else None
        wanted = [
            np.where(np.isnan(own), np.nan, other) for own, other in zip(base, fewer or meshes[mesh], strict=True)
        ]
        steps = _ladder(partial(self._in_time, meshes, -1 if fewer else 0), wanted, longer, shorter)
        space = self._estimates(meshes, self._mesh_ratio, ROUGH_ORDER if rough else _ORDER_IN_SPACE)
        time = self._estimates(steps, self._step_ratio, self._case.time.order)
        space = self._with_misplacement(space, base, self._twins.moved) if rough and space else space
        return Parts(_no_error(base) if uniform else space, time, self._in_sizes(base))


@np.errstate(invalid="ignore")  # a quantity may be undefined at some times
def error_parts(
    twins: Twins, measure: Measure, base: Outputs, values: Values | None = None, assumed: float = ROUGH_ORDER
) -> Parts:
    """`base` is what `measure` gives for the run itself, which is at these parameter values.

    A NaN in it marks a number whose error is not wanted.
    `assumed` is the order to take where too few twins can be run to observe it.
    """
    ramped = _Comparison(twins.averaged, measure, values, assumed) if twins.averaged else None
    if ramped is None or (averaged := ramped.solve(Level())) is None:
        return _Comparison(twins, measure, values, assumed).parts(base)
    # A coarser mesh may misplace a jump in just the same way, so the run is compared with one that averages them.
    moves = [own - other for own, other in zip(base, averaged, strict=True)]
    rest, time, sizes = ramped.parts([own - move for own, move in zip(base, moves, strict=True)])
    space = rest and [part + np.abs(move) for part, move in zip(rest, moves, strict=True)]
    return Parts(space, time, sizes)
