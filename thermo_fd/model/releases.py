"""What a fingerprint must know of a case so that work stored by an earlier release is reused only where it is right."""

from typing import Any

import numpy as np

from thermo_fd.model.case import Case
from thermo_fd.model.fields import COLLOID, FREE_SHARE
from thermo_fd.model.formulas.expressions import ZERO, Expression
from thermo_fd.model.timing.edges import follows_jumps, is_time_pulse, pulse_edges


def _jumps_within_steps(case: Case) -> bool:
    jumps = (node for expression in case.driving_expressions() for node in expression.walk() if node.jumps)
    return any(case.changes([node]) and not is_time_pulse(node, case.families.readable) for node in jumps)


def _readings(case: Case) -> list[tuple[Expression, np.ndarray | None]]:
    """The formulas that are read from the fields between time levels, each with its point if it has one."""
    instant = [q for q in case.quantities.values() if q.through is None and not (q.cumulative or q.is_peak)]
    observed = [(source.value, None) for source in case.settings.observations if not source.flux]
    return [*((q.expression, np.array([q.at]) if q.at else None) for q in instant), *observed]


def corrections(case: Case) -> list[str]:
    """The names of the corrections that changed this case's numbers since a release."""
    colloids = [data for family in case.families.of_kind(*COLLOID) for data in (*family.initial, *family.source)]
    starts_with_a_slope = case.time.order > 1 and any(data != ZERO for data in colloids)
    has_uneven_steps = bool(case.time.grading or pulse_edges(case))
    applies = {
        "free share": FREE_SHARE in case.families.derived and (has_uneven_steps or starts_with_a_slope),
        "porosity in time": case.porosity_drives_flow,
        "implicit wall flux": any(wall.conditions["theta"][0].is_robin("theta") for wall in case.walls),
        "reading after a jump": any(follows_jumps(case, *reading) for reading in _readings(case)),
        "pulse that depends on the size": any(
            node.jumps and "t" in node.names and node.reads_whole_size
            for expression in case.driving_expressions()
            if expression.has_sums
            for node in expression.walk()
        ),
        "peak beside a jump": any(q.is_peak for q in case.quantities.values()) and _jumps_within_steps(case),
    }
    return [name for name in applies if applies[name]]


def quantity_options(case: Case) -> list[tuple[Any, ...]]:
    """What the reprs of the quantities leave out, for those that have any of it."""
    options = [
        (name, q.through, q.time, q.cumulative, *((q.per_water, q.after) if q.per_water or q.after else ()))
        for name, q in case.quantities.items()
    ]
    observed = [source.data.key for source in case.settings.tallied if source.flux and source.flux.per_water]
    return [*(entry for entry in options if entry[1:] != (None, None, False)), *((key,) for key in observed)]
