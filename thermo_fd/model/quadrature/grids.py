"""The time steps and the size classes, subdivided wherever they do not resolve the data."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from thermo_fd.model import limits
from thermo_fd.model.case import Case, Time
from thermo_fd.model.evaluation import Values
from thermo_fd.model.formulas.expressions import COORDINATES, Expression
from thermo_fd.model.quadrature.intervals import Interval
from thermo_fd.model.quadrature.references import numbers_in, references, throughout
from thermo_fd.model.quadrature.subdivision import ON_THE_END, Judge, Pieces, boxes_of, functions_in, subdivided
from thermo_fd.model.timing.edges import PULSE_TIME, with_pulse_time
from thermo_fd.model.timing.timegrid import TimeGrid

_HALVINGS_OF_A_STEP = 20
_MORE_STEPS = 600
# Unequal steps cannot share their matrices. So where over this many are rough, all of them are first made shorter,
# by a factor that is not whole, so that no period of the data stays in phase with them.
_MANY_ROUGH_STEPS = 100
_SHORTER = 4.3
_MORE_CLASSES = 120


def _as_pieces(ends: np.ndarray) -> np.ndarray:
    return np.column_stack([ends[:-1], ends[1:]])[..., None]


def _within_steps(times: np.ndarray) -> dict[str, np.ndarray]:
    return {str(PULSE_TIME.head): (times[:-1] + times[1:]) / 2}


def rough_in_time(
    case: Case, values: Values, formulas: Iterable[Expression], wall: np.ndarray | None = None
) -> tuple[list[Expression], int]:
    """The functions that some step does not resolve, and how many steps are such. A `wall` is given by its corners."""
    timed = [with_pulse_time(formula, case.families.readable) for formula in formulas if "t" in formula.names]
    known = {*numbers_in(case, values), *COORDINATES, *case.families.readable, str(PULSE_TIME.head)}
    functions = functions_in(timed, "t", known)
    if not functions:
        return [], 0
    times = TimeGrid.of(case, values).times
    judge = Judge(functions, "t", references(case, values, functions, "t", wall))
    boxes = boxes_of(_as_pieces(times), ON_THE_END / 10, Interval(0, case.time.end))
    is_rough = judge.rough_on(boxes, {name: Interval(at, at) for name, at in _within_steps(times).items()})
    return judge.those_rough(is_rough), int(is_rough.any(axis=0).sum())


def pieces_of_steps(case: Case, values: Values, functions: Sequence[Expression], budget: int = _MORE_STEPS) -> Pieces:
    times = TimeGrid.of(case, values).times
    judge = Judge(functions, "t", throughout(case, values, functions))
    return subdivided(_as_pieces(times), judge, budget, _HALVINGS_OF_A_STEP, _within_steps(times))


def resolving_steps(case: Case, values: Values) -> Time | None:
    """Steps that resolve the data. None if the case's own do."""
    rough = [rough_in_time(case, values, case.driving_expressions())]
    for wall in (wall for wall in case.walls if case.mesh.dimension > 1):
        data = [c.data for conditions in wall.conditions.values() for c in conditions if c.data.varies_in_space]
        rough += [rough_in_time(case, values, data, case.mesh.points[case.mesh.exterior[0][wall.facets]])] * bool(data)
    if not (functions := list(dict.fromkeys(node for nodes, _ in rough for node in nodes))):
        return None
    if max(count for _, count in rough) > _MANY_ROUGH_STEPS:
        case = replace(case, time=replace(case.time, subdivisions=case.time.subdivisions * _SHORTER))
    pieces = pieces_of_steps(case, values, functions)
    return replace(case.time, extra_levels=tuple(np.unique(pieces.corners[pieces.shares < 1]).tolist()))


def rough_in_size(case: Case, values: Values) -> dict[str, list[Expression]]:
    """By key, the functions of the size that are rough between two classes that have whole sizes between them."""
    gaps, rough = _as_pieces(case.classes.sizes), dict[str, list[Expression]]()
    is_wide, known = np.diff(case.classes.sizes) > 1, {*numbers_in(case, values), *COORDINATES, "t"}
    for key, formula in case.sizing.at_classes if is_wide.any() else ():
        # A kernel is symmetric, so it is enough to vary i, against a monomer and against its own size.
        partners = [] if "j" in case.parameters else [Expression(1.0), Expression("i")]
        functions = functions_in([formula.substitute("j", j) for j in partners] or [formula], "i", known)
        judge = Judge(functions, "i", references(case, values, functions, "i"))
        for node in judge.those_rough(judge.rough_on(boxes_of(gaps))[:, is_wide]):
            rough.setdefault(key, []).append(node)
    return rough


def sizes_for(case: Case, values: Values, functions: Sequence[Expression]) -> np.ndarray:
    """The classes' sizes, and as many more as resolve these functions."""
    judge, sizes = Judge(functions, "i", throughout(case, values, functions)), case.classes.sizes
    budget = min(_MORE_CLASSES, (limits.SPECIES - len(sizes)) // 2)
    return np.unique(
        subdivided(_as_pieces(sizes), judge, budget, int(np.log2(np.diff(sizes).max())) + 1).corners.round()
    )


def resolving_sizes(case: Case, values: Values) -> tuple[int, ...]:
    """The sizes that must be classes too, for the classes to resolve the formulas that are read at them."""
    functions = [node for nodes in rough_in_size(case, values).values() for node in nodes]
    return tuple(map(int, np.setdiff1d(sizes_for(case, values, functions), case.classes.sizes))) if functions else ()
