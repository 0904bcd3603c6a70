"""What a fingerprint must know of a case so that work stored by an earlier release is reused only where it is right."""

from typing import Any

from thermo_fd.model.case import Case
from thermo_fd.model.fields import COLLOID, FREE_SHARE
from thermo_fd.model.formulas.expressions import ZERO
from thermo_fd.model.timing.edges import pulse_edges


def corrections(case: Case) -> list[str]:
    """The names of the corrections that changed this case's numbers since a release."""
    colloids = [data for family in case.families.of_kind(*COLLOID) for data in (*family.initial, *family.source)]
    starts_with_a_slope = case.time.order > 1 and any(data != ZERO for data in colloids)
    has_uneven_steps = bool(case.time.grading or pulse_edges(case))
    applies = {
        "free share": FREE_SHARE in case.families.derived and (has_uneven_steps or starts_with_a_slope),
        "porosity in time": case.porosity_drives_flow,
        "implicit wall flux": any(wall.conditions["theta"][0].is_robin("theta") for wall in case.walls),
    }
    return [name for name in applies if applies[name]]


def quantity_options(case: Case) -> list[tuple[Any, ...]]:
    """What the reprs of the quantities leave out, for those that have any of it."""
    options = [(name, q.through, q.time, q.cumulative) for name, q in case.quantities.items()]
    return [entry for entry in options if entry[1:] != (None, None, False)]
