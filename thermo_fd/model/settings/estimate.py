"""The unknowns of a fit, and how `estimate` is to find them."""

from collections.abc import Mapping
from dataclasses import dataclass

from thermo_fd.model.settings.uq import Distribution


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
