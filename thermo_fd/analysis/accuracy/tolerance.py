"""The resolution that meets accuracy.tolerance: every error, as a share of its output's greatest size."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from thermo_fd.analysis.accuracy.errors import QuantityCurves, QuantityError
from thermo_fd.analysis.accuracy.parts import Parts, cut_parts, error_parts
from thermo_fd.analysis.accuracy.resolution import Resolution
from thermo_fd.analysis.accuracy.richardson import LEAST_ORDER
from thermo_fd.analysis.accuracy.search import Choice, Search, Verdict
from thermo_fd.analysis.accuracy.twins import Measure, Measured, Outputs, Twins
from thermo_fd.model.case import Case
from thermo_fd.model.checks.health import Breakdown
from thermo_fd.model.evaluation import stays_uniform
from thermo_fd.model.jumps import has_jumps
from thermo_fd.model.timing.timegrid import TimeGrid
from thermo_fd.workbench import Comm, Values, Workbench

# An error that is largest within this many steps of a jump calls for graded steps, not for shorter ones throughout.
_JUST_AFTER = 12
# Clogging is far slower than the fronts. In a run of more steps than this, the given step is only that of the fronts.
_LONG_RUN = 5000
# It then doubles until the run would have about this many.
_GROWN_STEPS = 100
# Along each axis, where the solution stays uniform. Several ranks need more.
_UNIFORM_CELLS = 3
# Aggregation lowers a count by decades. Down to this share of its greatest size, it is judged by its own value too.
_LEAST_COUNT = 1e-9
# Refining makes up for a cut at the largest size that takes up to this share of the tolerance.
_AFFORDABLE_CUT = 0.7

# Further outputs that must meet the tolerance, such as the observed values of a fit, by name.
Extras = dict[str, Callable[[Workbench, Values], Measured]]
Estimator = Callable[[Twins, Measure, Outputs, Values], Parts]
# A tolerance is a promise, so an order that was not observed is taken to be the worst.
_DISCRETISATION: Estimator = partial(error_parts, assumed=LEAST_ORDER)


def _just_after_a_jump(case: Case, values: Values, times: np.ndarray) -> np.ndarray:
    grid = TimeGrid.of(case, values)
    starts, levels = grid.restarts, grid.steps_containing(times)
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


def _findings(twins: Twins, values: Values, extras: Extras, estimator: Estimator) -> Iterator[_Finding]:
    case = twins.base.case
    curves, count = QuantityCurves.of(case, values), len(case.quantities)
    measure = _together(curves, extras, values)
    outputs, ailments = measure(twins.base)
    if unstable := [ailment for ailment in ailments if ailment.unstable]:
        raise Breakdown(unstable[0].message, unstable)
    base, scales = curves.judged(twins.base, outputs[:count])
    parts = estimator(twins, measure, [*base, *outputs[count:]], values)
    soon, errors = _just_after_a_jump(case, values, curves.times), curves.errors(base, scales, parts)
    unchecked = "has a part of its error that could not be checked" if errors.unchecked else None
    for k, (name, error) in enumerate(errors.by_name.items()):
        stirs = "is zero at all times, but not in the runs that it is compared with"
        yield _Finding(
            name=f"quantities.{name}",
            greatest=error.greatest,
            errors=_largest_errors(parts, k, soon, _weights(case, name, error, curves.times, base[k])),
            blind=error.blind or (stirs if error.worst.known and not error.greatest else unchecked),
        )
    for k, name in enumerate(extras, count):
        greatest = np.abs(np.nan_to_num(outputs[k], posinf=0, neginf=0)).max()
        yield _Finding(
            name=name,
            greatest=greatest,
            errors=_largest_errors(parts, k, np.zeros(len(outputs[k]), dtype=bool)),
            blind=unchecked,
        )


def judge(twins: Twins, points: Sequence[Values], extras: Extras, estimator: Estimator = _DISCRETISATION) -> Verdict:
    """Raises Breakdown if a run is unstable. An output's size is its greatest over all the points."""
    findings = [found for values in points for found in _findings(twins, values, extras, estimator)]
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


def _start(case: Case, comm: Comm, points: Sequence[Values]) -> Resolution:
    """The case's own resolution, or a coarser one where the case leaves that open."""
    start, time = Resolution.of(case), case.time
    has_fields = any(u.nodes or u.is_gaussian_field for u in case.settings.estimate.unknowns.values())
    is_left_open = start.cells and not case.vessel and "cells" not in case.written["mesh"] and not has_fields
    if is_left_open and all(stays_uniform(case, values) for values in points):
        start = start._replace(cells=(max(_UNIFORM_CELLS, 2 * comm.size),) * case.mesh.dimension)
    if case.solves_flow and "grading" not in case.written["time"] and time.end / time.step > _LONG_RUN:
        doublings = int(math.log2(time.end / time.step / _GROWN_STEPS))
        start = start._replace(step=time.step * 2**doublings, grading=doublings)
    return start


def _with_the_cut(search: Search, choice: Choice, cut: Verdict, tolerance: float) -> Choice:
    """No resolution lowers the error of the cut at sizes.largest, so the others must leave room for it."""
    if tolerance < choice.verdict.total + cut.total and cut.total < _AFFORDABLE_CUT * tolerance:
        finer = search.run(choice.resolution, tolerance - cut.total)
        choice = replace(finer, trials=choice.trials + finer.trials)
    verdict = choice.verdict._replace(total=choice.verdict.total + cut.total)
    if choice.obstacle or (verdict.total <= tolerance and not cut.blind):
        return replace(choice, verdict=verdict)
    effect = "could not be checked" if cut.blind else f"changes {cut.worst} by {cut.total:.2g} of its greatest size"
    blind = f"the cut at sizes.largest = {choice.case.classes.largest:,} {effect}. Raise sizes.largest"
    return replace(choice, verdict=verdict._replace(blind=blind), obstacle=blind)


def choose_resolution(case: Case, comm: Comm, points: Sequence[Values] = ({},), extras: Extras | None = None) -> Choice:
    """The case's own mesh and step are where the search starts. It must suit the parameter values at all `points`."""
    if "jumps" not in case.written.get("mesh", ()) and has_jumps(case):
        case = replace(case, averaged_jumps=True)
    tolerance = float(case.settings.accuracy.tolerance or 0)

    def verdict_on(twins: Twins) -> Verdict:
        verdict = judge(twins, points[:1], extras or {})
        return judge(twins, points, extras or {}) if len(points) > 1 and verdict.total <= 2 * tolerance else verdict

    search = Search(case, comm, verdict_on, case.written["time"])
    choice = search.run(search.resolving(_start(case, comm, points), points), tolerance)
    if choice.obstacle or not case.classes.per_doubling:
        return choice
    cut = judge(Twins(search.bench(choice.resolution)), points, extras or {}, cut_parts)
    return _with_the_cut(search, choice, cut, tolerance)
