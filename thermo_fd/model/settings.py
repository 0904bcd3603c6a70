"""What a case asks of the solver and of each analysis, as opposed to the problem itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from thermo_fd.model.formulas.expressions import Expression


@dataclass(frozen=True)
class SolverSettings:
    petsc: Mapping[str, str | float | bool]
    memory_mib: float | None
    compile: bool | None


@dataclass(frozen=True)
class OutputSettings:
    paraview_every: int
    checkpoint_seconds: float


@dataclass(frozen=True)
class SensitivitySettings:
    parameters: tuple[str, ...] | None
    quantities: tuple[str, ...] | None


@dataclass(frozen=True)
class Covariance:
    """Of a random field, with a correlation length for each axis. `terms` is None to choose it by the variance kept."""

    kind: str
    lengths: tuple[float, ...]
    terms: int | None


@dataclass(frozen=True)
class Distribution:
    """With the kind "chaospy", `given` is the user's own object. With a `covariance`, it is a random field."""

    kind: str
    arguments: Mapping[str, float]
    given: Any = None
    covariance: Covariance | None = None


@dataclass(frozen=True)
class UqSettings:
    """`correlations` holds (name, name, coefficient). `fit` is the folder of an estimate.

    `fit_draws` has that estimate's joint draws of the first inputs, one per row.
    """

    uncertain: Mapping[str, Distribution]
    correlations: tuple[tuple[str, str, float], ...] = ()
    fit: str | None = None
    order: int | None = None
    method: str = "auto"
    gradients: bool = False
    samples: int | None = None
    max_samples: int = 500
    tolerance: float = 0.01
    seed: int = 0
    error_bound: bool = True
    ranks_per_sample: int = 1
    two_level: bool = False
    fit_draws: np.ndarray | None = field(default=None, compare=False, repr=False)
    thresholds: Mapping[str, float] | None = None


@dataclass(frozen=True)
class PlanSettings:
    tolerance: float
    confidence: float
    worst_time: bool


@dataclass(frozen=True)
class AccuracySettings:
    """`max_work` limits the search for a resolution, in vertices × fields × steps of one solve."""

    check: bool
    tolerance: float | None
    max_work: float | None


@dataclass(frozen=True)
class Unknown:
    """A parameter to estimate. With `nodes`, it is a field on a grid with that many nodes along each axis."""

    lower: float
    upper: float
    nodes: tuple[int, ...] | None = None
    prior: Distribution | None = None


@dataclass(frozen=True)
class EstimateSettings:
    unknowns: Mapping[str, Unknown]
    starts: int
    seed: int
    max_evaluations: int
    refine: bool
    regularisation: float | None
    level_for_each_file: bool
    posterior: bool
    effective_draws: int
    max_draws: int


@dataclass(frozen=True)
class DataFile:
    """A table of data, and how to read it. `key` is the table of the case that names it. `where` filters its rows."""

    key: str
    file: str
    where: str | None
    sheet: str | None
    decimal: str | None
    encoding: str | None
    time_unit: str | None
    time_origin: str | None
    date_order: str | None


@dataclass(frozen=True)
class ObservedFlux:
    """What leaves `through` a boundary or a well. `of` is a field, or "water"."""

    of: str
    through: str
    cumulative: bool

    @property
    def name(self) -> str:
        return f"{'total' if self.cumulative else 'flux'} of {self.of} through {self.through}"


@dataclass(frozen=True)
class ObservationSource:
    """An [[observations]] table. Its formulas stay text until the file's columns are known.

    `measured` has one formula for each replicate, and `std` one for all or one for each.
    With a `flux`, `value` is the field that moves. It has no fixed point, so `at` names the coordinates.
    """

    data: DataFile
    time: str
    until: str | None
    measured: tuple[str, ...]
    value: Expression
    value_text: str
    flux: ObservedFlux | None
    at: tuple[str, ...]
    to: tuple[str, ...]
    std: tuple[str, ...]
    weight: str | None
    log: bool
    detection_limit: float | None
    ar1: bool
    experiment: str | None
    label: str | None
    unit: str | None


@dataclass(frozen=True, eq=False)
class Observations:
    """The rows of one data file. `censored` rows lay below the limit that `measured` then holds.

    A row is the mean from `times` to `until`, and from `points` to `to`. Either span may be empty.
    `remarks` has what else a user should know of how the file was read.
    """

    source: ObservationSource
    label: str
    times: np.ndarray
    until: np.ndarray
    points: np.ndarray
    to: np.ndarray
    measured: np.ndarray
    weights: np.ndarray
    censored: np.ndarray
    replicates: np.ndarray
    missing_lines: tuple[int, ...]
    remarks: tuple[str, ...]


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
