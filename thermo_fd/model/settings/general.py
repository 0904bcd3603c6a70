"""The settings that all the commands share, and the record that holds every setting."""

from collections.abc import Mapping
from dataclasses import dataclass

from thermo_fd.model.settings.estimate import EstimateSettings
from thermo_fd.model.settings.observations import ObservationSource
from thermo_fd.model.settings.uq import PlanSettings, UqSettings

# The tables that only one analysis reads.
_ANALYSES = {"uncertain": "uq", "uq": "uq", "plan": "uq", "estimate": "estimate", "observations": "estimate"}


def analysis_of(key: str) -> str | None:
    """The analysis that reads this dotted key, or None if any solve may."""
    return _ANALYSES.get(key.partition(".")[0])


@dataclass(frozen=True)
class SolverSettings:
    """`repeated` is no key. An analysis sets it if it will solve the case very many times."""

    petsc: Mapping[str, str | float | bool]
    memory_mib: float | None
    compile: bool | None
    repeated: bool = False


@dataclass(frozen=True)
class OutputSettings:
    paraview_every: int
    checkpoint_seconds: float


@dataclass(frozen=True)
class SensitivitySettings:
    parameters: tuple[str, ...] | None
    quantities: tuple[str, ...] | None


@dataclass(frozen=True)
class AccuracySettings:
    """`max_work` limits the search for a resolution, in vertices × fields × steps of one solve."""

    check: bool
    tolerance: float | None
    max_work: float | None


@dataclass(frozen=True)
class Settings:
    """`tallied` has the observations whose fluxes the steps must keep. Only the case of an experiment has any."""

    solver: SolverSettings
    output: OutputSettings
    sensitivity: SensitivitySettings
    safety_factor: float
    uq: UqSettings
    plan: PlanSettings | None
    accuracy: AccuracySettings
    estimate: EstimateSettings
    observations: tuple[ObservationSource, ...]
    tallied: tuple[ObservationSource, ...] = ()
