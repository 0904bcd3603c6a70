"""The parts of a discretisation error, each from twins of the run that differ in one resolution alone.

The parts are kept apart since they can cancel. Coarser twins are cheaper, so finer ones serve only where those cannot.
Nested grids can all miss a datum alike. So each part also counts the move to a run that resolves the data.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from thermo_fd.analysis.accuracy import cost
from thermo_fd.analysis.accuracy.richardson import ROUGH_ORDER, SAFETY, estimate, with_data_error
from thermo_fd.analysis.accuracy.twins import Measure, Outputs, Twins
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model import limits
from thermo_fd.model.checks.sizes import order_of_gathering
from thermo_fd.model.evaluation import on_vertices, stays_uniform
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.quadrature.grids import resolving_sizes, resolving_steps
from thermo_fd.model.quadrature.means import jumping_inside_cells
from thermo_fd.workbench import Values, Workbench

_RUNS_FOR_AN_ORDER = 3
# Fewer cells along an axis, or fewer equal steps, are not halved.
_LEAST_TO_HALVE = 4
_ORDER_IN_SPACE = 2
_ORDER_IN_SIZE = 2
# Half as many classes as this still grow as the true clusters do, to a few per cent.
_MANY_PER_DOUBLING = 8
# The cut at the largest size is judged against one that is so many times larger.
_FURTHER_CUT = 4


class Level(NamedTuple):
    """How many times each resolution is halved. It is doubled where this is negative."""

    space: int = 0
    time: int = 0
    sizes: int = 0


class Parts(NamedTuple):
    """The size of each number's error. A part is None where it could not be checked."""

    space: Outputs | None
    time: Outputs | None
    sizes: Outputs | None

    def total(self, output: int) -> np.ndarray | None:
        parts = [part[output] for part in self if part is not None]
        return np.sum(parts, axis=0) if len(parts) == len(self) else None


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


def _solved(measure: Measure, bench: Callable[[], Workbench]) -> Outputs | None:
    """A twin that fails or is unstable says nothing about the run itself."""
    try:
        outputs, ailments = measure(bench())
    except (ComputationError, InputError):
        return None
    return None if any(ailment.unstable for ailment in ailments) else outputs


def _with_data_errors(errors: Outputs | None, own: Outputs, *resolved: Outputs | None) -> Outputs | None:
    if errors is None or any(other is None for other in resolved):
        return None
    moves = [[np.abs(a - b) for a, b in zip(own, other or (), strict=True)] for other in resolved]
    return [with_data_error(error, np.max(each, axis=0)) for error, *each in zip(errors, *moves, strict=True)]


class _Comparison:
    """In the parts that are to be `sharp`, one finer twin takes the place of the coarsest, where that is cheap."""

    def __init__(
        self, twins: Twins, measure: Measure, values: Values | None, assumed: float, sharp: Collection[str]
    ) -> None:
        self._sharp = sharp
        self._twins, self._measure, self._values, self._assumed = twins, measure, values or {}, assumed
        self._case, self._counts = twins.base.case, np.array(twins.base.time_grid(values).counts)
        self._solved: dict[Level, Outputs | None] = {}

    def solve(self, level: Level) -> Outputs | None:
        if level not in self._solved:
            self._solved[level] = _solved(self._measure, partial(self._twins.at, *level))
        return self._solved[level]

    def _by_way_of(self, wanted: Level, start: Level, detour: Level, end: Level) -> Outputs | None:
        """The parts add up, so the move from `start` to `wanted` is that between two cheaper twins, if they solve."""
        known, before = self.solve(start), self.solve(detour)
        if known and before and (after := self.solve(end)):
            return [value + (new - old) for value, old, new in zip(known, before, after, strict=True)]
        return self.solve(wanted)

    def _estimates(self, ladder: dict[int, Outputs], ratio: Callable[[int], float], theory: float) -> Outputs | None:
        """`ratio` gives that between a level and the next finer one."""
        levels = sorted(ladder, reverse=True)
        if len(levels) < 2:
            return None
        ratios, runs = list(map(ratio, levels[1:])), zip(*(ladder[level] for level in levels), strict=True)
        return [estimate(own, run, ratios, theory, self._assumed) for own, run in zip(ladder[0], runs, strict=True)]

    def _cuts_cells(self, mesh: Mesh) -> bool:
        """Whether a coefficient that is constant on each cell jumps inside the cells of this mesh."""
        return bool(jumping_inside_cells(replace(self._case, mesh=mesh), self._values))

    def _coarser_meshes(self, rough: bool) -> list[int]:
        """Those that are like the case's own: halved along the same axes, and with faces where it has them on jumps."""
        if (near := self._twins.mesh(-1)) is None:
            return []
        far, own = self._twins.mesh(-2), self._case.mesh.divisions or ()
        alike = [twin is not None and (rough or not self._cuts_cells(twin.mesh)) for twin in (near, far)]
        # An axis that cannot be halved shows its error only if it is refined.
        if not (alike[0] and min(own, default=_LEAST_TO_HALVE) >= _LEAST_TO_HALVE) and cost.is_cheap(self._case, 1):
            return []
        # The coarsest mesh must keep some cells along each axis, unless a finer one is too expensive.
        least = _LEAST_TO_HALVE * (4 if cost.is_cheap(self._case, 1) else 1)
        same_axes = all(
            (count >= _LEAST_TO_HALVE) == (half >= least)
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

    def _size_part(self, base: Outputs) -> Outputs | None:
        classes, count = self._case.classes, self._twins.per_doubling
        if len(classes) == classes.largest:
            return _no_error(base)
        coarser = [level for level in (-1, -2) if count(level) < count(level + 1)]
        # Coarser grids that are not nested in this one err in ways of their own, so then a finer one is run too.
        nested = coarser if count(0) % 4 == 0 else coarser[:1]
        ladder = _ladder(lambda level: self.solve(Level(sizes=level)), base, nested, (1, 2))
        values, extra = on_vertices(self._case, self._values), resolving_sizes(self._case, self._values)
        order = order_of_gathering(self._case, values, list(map(count, sorted(ladder)[-2:])))
        order = float(np.clip(order, ROUGH_ORDER, ROUGH_ORDER if extra else _ORDER_IN_SIZE))
        errors = self._estimates(ladder, lambda level: count(level + 1) / count(level), order)
        if not extra:
            return errors
        resolved = _solved(self._measure, partial(self._twins.with_classes, replace(classes, extra=extra)))
        return _with_data_errors(errors, base, resolved)

    def _time_part(self, base: Outputs, meshes: dict[int, Outputs]) -> Outputs | None:
        mesh = -1 if -1 in meshes else 0
        longer = [-1, -2] if self._counts.min() >= _LEAST_TO_HALVE else []
        shorter = [1, 2] if cost.is_cheap(self._case, mesh, 2) else [1]
        steps = resolving_steps(self._case, self._values)
        longer = longer[:1] if "time" in self._sharp and not steps and cost.is_cheap(self._case, mesh, 1) else longer
        has_many = not mesh and (self._case.classes.per_doubling or 0) >= _MANY_PER_DOUBLING
        fewer = self.solve(Level(sizes=-1)) if has_many else None
        own = [np.where(np.isnan(a), np.nan, b) for a, b in zip(base, fewer or meshes[mesh], strict=True)]
        ladder = _ladder(partial(self._in_time, meshes, -1 if fewer else 0), own, longer, shorter)
        errors = self._estimates(ladder, self._step_ratio, self._case.time.order)
        if steps is None:
            return errors
        resolved = _solved(self._measure, partial(self._twins.at(mesh, 0, -1 if fewer else 0).with_time, steps))
        return _with_data_errors(errors, own, resolved)

    def parts(self, base: Outputs) -> Parts:
        if stays_uniform(self._case, self._values):
            return Parts(_no_error(base), self._time_part(base, {0: base}), self._size_part(base))
        rough = self._cuts_cells(self._case.mesh)
        finer = [level for level in (1, 2) if cost.is_cheap(self._case, level)]
        meshes = _ladder(
            self._in_space, base, self._coarser_meshes(rough)[: 1 if "space" in self._sharp and finer else 2], finer
        )
        space = self._estimates(meshes, self._mesh_ratio, ROUGH_ORDER if rough else _ORDER_IN_SPACE)
        return Parts(space, self._time_part(base, meshes), self._size_part(base))


@np.errstate(invalid="ignore")  # a quantity may be undefined at some times
def error_parts(
    twins: Twins,
    measure: Measure,
    base: Outputs,
    values: Values | None = None,
    assumed: float = ROUGH_ORDER,
    varied: Collection[str] = (),
    sharp: Collection[str] = (),
) -> Parts:
    """`base` is what `measure` gives for the run itself, which is at these parameter values.

    A NaN in it marks a number whose error is not wanted. `assumed` is the order to take where too few twins can be run
    to observe it. The outputs may be derivatives by the parameters `varied`. The parts `sharp` prefer finer twins.
    """
    compared = twins.for_errors(values, varied)
    comparison = _Comparison(compared, measure, values, assumed, sharp)
    if compared.integration is None:
        return comparison.parts(base)
    if (integrated := comparison.solve(Level())) is None:
        return _Comparison(twins, measure, values, assumed, sharp).parts(base)._replace(space=None)
    # Integrated data converge steadily, where sampled ones do so by fits. So the orders are observed with those.
    parts = comparison.parts([np.where(np.isnan(a), np.nan, b) for a, b in zip(base, integrated, strict=True)])
    bounds: list[Outputs | None] = [integrated]
    if compared.integration.has_two_bounds:
        bounds.append(_solved(measure, lambda: twins.for_errors(values, varied, lower=True).base))
    return parts._replace(space=_with_data_errors(parts.space, base, *bounds))


@np.errstate(invalid="ignore")
def cut_parts(twins: Twins, measure: Measure, base: Outputs, values: Values | None = None) -> Parts:
    """The error from the cut at the largest size, as that of the classes. `measure` holds the `values` already."""
    classes = twins.base.case.classes
    further = replace(classes, largest=min(_FURTHER_CUT * classes.largest, limits.CLUSTER_SIZE))
    moved = _solved(measure, partial(twins.with_classes, further))
    errors = moved and [SAFETY * np.abs(own - other) for own, other in zip(base, moved, strict=True)]
    return Parts(_no_error(base), _no_error(base), errors)
