"""The unknowns of a fit, and how `estimate` is to find them."""

from collections.abc import Mapping
from dataclasses import dataclass

from thermo_fd.model.settings.uq import Distribution


@dataclass(frozen=True)
class Unknown:
    """A parameter to estimate. With `nodes`, it is a field on a grid with that many nodes along each axis.

    With `each`, every experiment has a value of its own.
    """

    lower: float
    upper: float
    nodes: tuple[int, ...] | None = None
    prior: Distribution | None = None
    each: bool = False

    @property
    def is_gaussian_field(self) -> bool:
        """Such a field has a value at each vertex of the mesh, and no `nodes`."""
        return self.prior is not None and self.prior.covariance is not None


@dataclass(frozen=True)
class EstimateSettings:
    unknowns: Mapping[str, Unknown]
    derived: tuple[str, ...]
    starts: int
    seed: int
    max_evaluations: int
    refine: bool
    regularisation: float | None
    level_for_each_file: bool
    posterior: bool
    effective_draws: int
    max_draws: int
    max_rank: int

    @property
    def has_gaussian_field(self) -> bool:
        return any(unknown.is_gaussian_field for unknown in self.unknowns.values())
