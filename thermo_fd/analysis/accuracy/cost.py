"""What a run costs, as its work: vertices × fields × steps, with a surcharge for the collisions of size classes."""

from thermo_fd.model.case import Case
from thermo_fd.model.timing.timegrid import count_steps

# By dimension. Each is about a minute of solving.
_USUAL_MAX_WORK = {1: 3e9, 2: 6e8, 3: 2e8}
# A run that only sharpens an estimate is made if it takes less work than this.
_CHEAP = 2e7
# The collisions of this many size classes cost as much as all the rest of a step.
_CLASSES_PER_STEP = 80


def unknowns(case: Case, cells: float = 1, species: int | None = None) -> float:
    """With so many times as many `cells`, and with this number of size classes."""
    fields = len(case.families.fields) + ((species or case.species) - case.species) * len(case.sizing.families)
    return cells * len(case.mesh.points) * fields


def work(case: Case, cells: float = 1, steps: float | None = None, species: int | None = None) -> float:
    """As `unknowns`, and with this number of `steps`."""
    surcharge = (species or case.species) / _CLASSES_PER_STEP if case.classes.per_doubling else 0
    return unknowns(case, cells, species) * (steps or count_steps(case)) * (1 + surcharge)


def max_work(case: Case) -> float:
    return case.settings.accuracy.max_work or _USUAL_MAX_WORK[case.mesh.dimension]


def is_cheap(case: Case, space: int = 0, time: int = 0) -> bool:
    """Whether a run is, with h and τ halved so many times."""
    return work(case, 2.0 ** (case.mesh.dimension * space)) * 2.0**time <= _CHEAP
