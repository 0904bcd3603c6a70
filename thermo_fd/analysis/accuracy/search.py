"""The search for a mesh, steps and size classes that meet accuracy.tolerance. Each is run with its twins."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from thermo_fd.analysis.accuracy.errors import QuantityCurves, QuantityError
from thermo_fd.analysis.accuracy.parts import Parts, error_parts
from thermo_fd.analysis.accuracy.richardson import LEAST_ORDER
from thermo_fd.analysis.accuracy.twins import Measure, Measured, Twins
from thermo_fd.errors import ComputationError
from thermo_fd.inputs.case.casefile import with_classes
from thermo_fd.model import limits
from thermo_fd.model.case import Case
from thermo_fd.model.checks.health import BLOCKING, JUST_AFTER_THE_START, Ailment, Breakdown
from thermo_fd.model.checks.resolution import jumping_coefficients, jumps_inside_cells, refinement_needed, rounded_down
from thermo_fd.model.evaluation import on_vertices, stays_uniform
from thermo_fd.model.geometry import meshing
from thermo_fd.model.geometry.lattice import Lattice
from thermo_fd.model.jumps import has_jumps
from thermo_fd.model.sizes.classes import Classes
from thermo_fd.model.timing.timegrid import TimeGrid
from thermo_fd.progress import counting
from thermo_fd.workbench import Comm, Values, Workbench

# By dimension, in vertices × fields × steps. Each is about a minute of solving.
_USUAL_MAX_WORK = {1: 3e9, 2: 6e8, 3: 2e8}
# The parts of the error together aim for this share of the tolerance, which leaves some to spare.
_AIM = 0.84
# The greatest refinement at once, as an order seen on a coarse mesh may not hold far.
_LARGEST_LEAP = 6.0
_MOST_TRIALS = 25
# An error that is largest within this many steps of a jump calls for graded steps, not for shorter ones throughout.
_JUST_AFTER = 12
# Clogging is far slower than the fronts. In a run of more steps than this, the given step is only that of the fronts.
_LONG_RUN = 5000
# It then doubles until the run would have about this many.
_GROWN_STEPS = 100
# Along each axis, where the solution stays uniform. Several ranks need more.
_UNIFORM_CELLS = 3
# The collisions of this many size classes cost as much as all the rest of a step.
_CLASSES_PER_STEP = 80
# Aggregation lowers a count by decades. Down to this share of its greatest size, it is judged by its own value too.
_LEAST_COUNT = 1e-9

# Further outputs that must meet the tolerance, such as the observed values of a fit, by name.
Extras = dict[str, Callable[[Workbench, Values], Measured]]


class Verdict(NamedTuple):
    """The errors as shares of each output's greatest size. `early` is the time error that is just after a jump.

    `blind` says what could not be judged at all, if anything.
    """

    total: float
    worst: str
    space: float = math.inf
    time: float = math.inf
    early: float = math.inf
    blind: str | None = None
    sizes: float = 0.0


@dataclass(frozen=True, eq=False)
class Choice:
    """`keys` turn the case as written into `case`. `obstacle` says why the tolerance was not met, if it was not."""

    case: Case
    keys: dict[str, Any]
    verdict: Verdict
    trials: int
    obstacle: str | None


def _just_after_a_jump(case: Case, values: Values, times: np.ndarray) -> np.ndarray:
    grid = TimeGrid.of(case, values)
    starts, levels = (
        grid.times.searchsorted([interval.start for interval in grid.intervals]),
        grid.steps_containing(times),
    )
    asked = np.isin(times, list(map(case.time_of, case.quantities)))
    return (levels - starts[starts.searchsorted(levels, "right") - 1] < _JUST_AFTER) & ~asked


class _Finding(NamedTuple):
    """One output at one point. `errors` are its largest in all, and then the parts that a `Verdict` has."""

    name: str
    greatest: float
    errors: np.ndarray
    blind: str | None


def _largest_errors(parts: Parts, output: int, soon: np.ndarray, weights: Any = 1.0) -> np.ndarray:
    space, time, sizes = (weights * np.nan_to_num(p[output], posinf=0) if p else np.zeros(len(soon)) for p in parts)
    return np.max([space + time + sizes, space, time * ~soon, time * soon, sizes], axis=1)


def _weights(case: Case, name: str, error: QuantityError, times: np.ndarray, curve: np.ndarray) -> Any:
    """1, but for a number of clusters or the like that aggregation has lowered: that counts more at its own time."""
    counts = case.classes.per_doubling and case.aggregation and case.quantities[name].expression.has_sums
    if not counts or case.solves_flow or case.flow in case.live_terms(case.parameters) or (curve < 0).any():
        return 1.0
    if not _LEAST_COUNT * error.greatest < error.value:
        return 1.0
    return np.where(times == case.time_of(name), error.greatest / error.value, 1.0)


def _findings(twins: Twins, values: Values, extras: Extras) -> Iterator[_Finding]:
    case = twins.base.case
    curves, count = QuantityCurves.of(case, values), len(case.quantities)
    measure = _together(curves, extras, values)
    outputs, ailments = measure(twins.base)
    if unstable := [ailment for ailment in ailments if ailment.unstable]:
        raise Breakdown(unstable[0].message, unstable)
    base, scales = curves.judged(twins.base, outputs[:count])
    # A tolerance is a promise, so an order that was not observed is taken to be the worst.
    parts = error_parts(twins, measure, [*base, *outputs[count:]], values, LEAST_ORDER)
    soon, errors = _just_after_a_jump(case, values, curves.times), curves.errors(base, scales, parts)
    unchecked = "has a part of its error that could not be checked" if errors.unchecked else None
    for k, (name, error) in enumerate(errors.by_name.items()):
        stirs = "is zero at all times, but not in the runs that it is compared with"
        yield _Finding(
            name=f"quantities.{name}",
            greatest=error.greatest,
            errors=_largest_errors(parts, k, soon, _weights(case, name, error, curves.times, base[k])),
            blind=error.blind or (stirs if error.worst.total and not error.greatest else unchecked),
        )
    for k, name in enumerate(extras, count):
        greatest = np.abs(np.nan_to_num(outputs[k], posinf=0, neginf=0)).max()
        yield _Finding(
            name=name,
            greatest=greatest,
            errors=_largest_errors(parts, k, np.zeros(len(outputs[k]), dtype=bool)),
            blind=unchecked,
        )


def judge(twins: Twins, points: Sequence[Values], extras: Extras) -> Verdict:
    """Raises Breakdown if a run is unstable. An output's size is its greatest over all the points."""
    findings = [found for values in points for found in _findings(twins, values, extras)]
    sizes = {found.name: max(other.greatest for other in findings if other.name == found.name) for found in findings}
    shares = np.array([found.errors / (sizes[found.name] or np.inf) for found in findings])
    total, space, time, early, classes = shares.max(axis=0).tolist()
    # What is zero at one point is no mystery if it has a size at another.
    blind = (found for found in findings if found.blind and (found.greatest or not sizes[found.name]))
    return Verdict(
        total=total,
        worst=findings[shares[:, 0].argmax()].name,
        space=space,
        time=time,
        early=early,
        sizes=classes,
        blind=next((f"{found.name} {found.blind}" for found in blind), None),
    )


def recheck(twins: Twins, points: Sequence[Values]) -> Verdict:
    try:
        return judge(twins, points, {})
    except Breakdown:
        return Verdict(math.inf, "an unstable run")


def _together(curves: QuantityCurves, extras: Extras, values: Values) -> Measure:
    def measure(bench: Workbench) -> Measured:
        found = [curves(bench), *(extra(bench, values) for extra in extras.values())]
        return Measured([output for part in found for output in part.outputs], found[0].ailments)

    return measure


class _Candidate(NamedTuple):
    """`cells` are those of a built-in mesh. A mesh from a file is refined `levels` more times instead."""

    cells: tuple[int, ...]
    levels: int
    step: float
    grading: int
    implicit: bool
    per_doubling: int | None


class _Search:
    def __init__(self, case: Case, comm: Comm, points: Sequence[Values], extras: Extras) -> None:
        if "jumps" not in case.written.get("mesh", ()) and has_jumps(case):
            case = replace(case, averaged_jumps=True)
        self._case, self._comm, self._points, self._extras = case, comm, points, extras
        self._tolerance, self._stated = float(case.settings.accuracy.tolerance or 0), case.written["time"]
        self._max_work = case.settings.accuracy.max_work or _USUAL_MAX_WORK[case.mesh.dimension]
        self._faces_on_jumps = bool(jumping_coefficients(case)) and not jumps_inside_cells(case, case.mesh)
        self._last: tuple[_Candidate, Workbench] | None = None

    def _finer(self, now: _Candidate, space: Any, time: float, grading: int = 0, sizes: float = 1) -> _Candidate:
        """`space` is one factor, or one per axis. Counts are multiples of four, so that twins are nested."""
        factors = np.broadcast_to(1 if self._case.vessel else space, self._case.mesh.dimension)
        if self._faces_on_jumps:  # doubling keeps them there, in the coarser twins too
            factors = 2 ** np.ceil(np.log2(np.maximum(factors, 1)) - 1e-9)
        cells = tuple(n if f <= 1 else 4 * math.ceil(n * f / 4) for n, f in zip(now.cells, factors, strict=False))
        levels = 0 if cells else now.levels + math.ceil(math.log2(max(1, factors.max())) - 1e-9)
        step = now.step if time <= 1 else rounded_down(now.step / time)
        return _Candidate(
            cells=cells,
            levels=levels,
            step=step,
            grading=min(now.grading + grading, limits.GRADING),
            implicit=now.implicit,
            per_doubling=4 * math.ceil(now.per_doubling * sizes / 4)
            if now.per_doubling and sizes > 1
            else now.per_doubling,
        )

    def _timed(self, candidate: _Candidate) -> Case:
        changes = {"step": candidate.step, "grading": candidate.grading, "implicit_blocking": candidate.implicit}
        return replace(self._case, time=replace(self._case.time, **changes))  # type: ignore[arg-type]

    def _fits(self, candidate: _Candidate) -> bool:
        case, mesh = self._case, self._case.mesh
        growth = (
            math.prod(candidate.cells) / math.prod(mesh.divisions)
            if mesh.divisions
            else 2 ** (mesh.dimension * candidate.levels)
        )
        species = len(Classes(case.classes.largest, candidate.per_doubling))
        fields = len(case.families.fields) + (species - case.species) * len(case.sizing.families)
        steps, unknowns = (
            case.time.end / candidate.step * (1 + candidate.grading / 12),
            growth * len(mesh.points) * fields,
        )
        effort = 1 + species / _CLASSES_PER_STEP if candidate.per_doubling else 1
        within = growth * mesh.cell_count <= limits.CELLS and unknowns <= limits.UNKNOWNS and steps <= limits.STEPS
        return within and species <= limits.SPECIES and unknowns * steps * effort <= self._max_work

    def _bench(self, candidate: _Candidate) -> Workbench:
        case, mesh = self._timed(candidate), self._case.mesh
        if self._last and self._last[0][:2] == candidate[:2] and self._last[0].per_doubling == candidate.per_doubling:
            return self._last[1].with_time(case.time)
        if candidate.per_doubling and candidate.per_doubling != case.classes.per_doubling:
            case = with_classes(case, candidate.per_doubling)
        if candidate.cells != (mesh.divisions or ()):
            mesh = meshing.with_divisions(mesh, candidate.cells)
        for _ in range(candidate.levels):
            mesh = meshing.refined(mesh)
        self._last = candidate, Workbench(replace(case, mesh=mesh), self._comm)
        return self._last[1]

    def _keys(self, candidate: _Candidate) -> dict[str, Any]:
        refine = self._case.resolved["mesh"].get("refine")
        keys: dict[str, Any] = {"mesh.cells": list(candidate.cells)} if candidate.cells else {}
        if isinstance(mesh := self._bench(candidate).case.mesh, Lattice) and not mesh.is_regular:
            keys["mesh.stretch"] = mesh.stretch
        if refine or not candidate.cells:
            keys["mesh.refine"] = 0 if candidate.cells else self._case.mesh.refinements + candidate.levels
        keys |= {"mesh.jumps": "averaged"} if self._case.averaged_jumps else {}
        keys = {} if self._case.vessel else keys
        keys |= {"sizes.per_doubling": candidate.per_doubling} if candidate.per_doubling else {}
        keys |= {"time.step": candidate.step, "time.scheme": self._case.time.scheme}
        return (
            keys
            | ({"time.grading": candidate.grading} if candidate.grading else {})
            | ({"time.blocking": "implicit"} if candidate.implicit else {})
        )

    def _stabilised(self, now: _Candidate, ailments: Sequence[Ailment]) -> _Candidate:
        ailment = ailments[0] if ailments else Ailment("")
        if ailment.cause.startswith(BLOCKING) and "blocking" not in self._stated:
            return now._replace(implicit=True)
        if (
            ailment.when <= JUST_AFTER_THE_START * now.step / 2**now.grading
            and "grading" not in self._stated
            and now.grading < limits.GRADING
        ):
            return self._finer(now, 1, 1, math.ceil(math.log2(ailment.shorten)))
        return self._finer(now, 1, min(ailment.shorten, _LARGEST_LEAP**2))

    def _improved(self, now: _Candidate, verdict: Verdict, boldness: float) -> _Candidate:
        """Whatever a part leaves of its even share of the tolerance, the others may have."""
        timing, order = max(verdict.time, verdict.early), self._case.time.order
        parts = sorted([verdict.space, timing, verdict.sizes])
        aim = max((_AIM * self._tolerance - sum(parts[:small])) / (len(parts) - small) for small in range(len(parts)))

        def factor(error: float, power: float) -> float:
            return 1.0 if error <= aim else float(np.clip((error / aim) ** (1 / power), 1.2, _LARGEST_LEAP)) ** boldness

        space, sizes = factor(verdict.space, 2), factor(verdict.sizes, 2)
        time, early = factor(verdict.time, order), factor(verdict.early, 1)
        if "grading" in self._stated or now.grading == limits.GRADING:
            return self._finer(now, space, max(time, early), sizes=sizes)
        return self._finer(now, space, time, math.ceil(1.3 * math.log2(early / time)) if early > time else 0, sizes)

    def _first(self) -> _Candidate:
        """What the checks that need no solve already ask for, as far as that can be afforded."""
        case, time = self._case, self._case.time
        start = _Candidate(
            cells=case.mesh.divisions or (),
            levels=0,
            step=time.step,
            grading=time.grading,
            implicit=time.implicit_blocking,
            per_doubling=case.classes.per_doubling,
        )
        is_left_open = start.cells and not case.vessel and "cells" not in case.written["mesh"]
        is_left_open = is_left_open and not any(
            u.nodes or u.is_gaussian_field for u in case.settings.estimate.unknowns.values()
        )
        if is_left_open and all(stays_uniform(case, values) for values in self._points):
            start = start._replace(cells=(max(_UNIFORM_CELLS, 2 * self._comm.size),) * case.mesh.dimension)
        if case.solves_flow and "grading" not in self._stated and time.end / time.step > _LONG_RUN:
            doublings = int(math.log2(time.end / time.step / _GROWN_STEPS))
            start = start._replace(step=time.step * 2**doublings, grading=doublings)
            case = self._timed(start)
        needs = [refinement_needed(case, on_vertices(case, values)) for values in self._points]
        space, step = np.max([along for along, _ in needs], axis=0), max(factor for _, factor in needs)
        return next(filter(self._fits, (self._finer(start, space**b, step**b) for b in (1, 0.75, 0.5, 0.25))), start)

    def run(self) -> Choice:
        candidate, best, failure = self._first(), None, ""
        history: list[float] = []
        was_blind = False
        obstacle = f"{_MOST_TRIALS} trials were not enough"
        with counting("Choosing the resolution") as reached:
            for trial in range(1, _MOST_TRIALS + 1):
                try:
                    twins = Twins(self._bench(candidate))
                    verdict = judge(twins, self._points[:1], self._extras)
                    if len(self._points) > 1 and verdict.total <= 2 * self._tolerance:
                        verdict = judge(twins, self._points, self._extras)
                except Breakdown as error:
                    failure, options = str(error), [self._stabilised(candidate, error.ailments)]
                    if not any(ailment.cause for ailment in error.ailments) and trial > 3:
                        raise  # no step would mend it
                else:
                    best = Choice(
                        case=twins.base.case, keys=self._keys(candidate), verdict=verdict, trials=trial, obstacle=None
                    )
                    reached(trial, f"error {verdict.total:.1g}")
                    if verdict.total <= self._tolerance:
                        # Where a run cannot be judged at all, one that is twice as fine may be.
                        options = [self._finer(candidate, 2, 2, sizes=2)]
                        if not verdict.blind or was_blind or not self._fits(options[0]):
                            return replace(best, obstacle=verdict.blind)
                        was_blind = True
                    else:
                        history.append(verdict.total)
                        if len(history) > 4 and min(history[-3:]) > 0.7 * min(history[:-3]):
                            obstacle = "refining no longer lowers it, as where a quantity is zero or has no limit"
                            break
                        options = [self._improved(candidate, verdict, boldness) for boldness in (1, 0.7, 0.4)]
                if (following := next(filter(self._fits, options), None)) is None:
                    obstacle = f"a finer run would pass accuracy.max_work = {self._max_work:g} or the size limits"
                    break
                candidate = following
        if best is None:
            raise ComputationError(f"accuracy.tolerance: no stable run was found, and {obstacle}. {failure}")
        return replace(best, obstacle=obstacle)


def choose_resolution(case: Case, comm: Comm, points: Sequence[Values] = ({},), extras: Extras | None = None) -> Choice:
    """The case's own mesh and step are where the search starts. It must suit the parameter values at all `points`."""
    return _Search(case, comm, points, extras or {}).run()
