"""The uncertain inputs, and how `uq` is to sweep them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

SAMPLING_METHODS = ("sampling", "multilevel")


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


class JointDraws(Protocol):
    """Parameters that are drawn together, such as a fitted field with fitted numbers. It must pickle.

    A value is a number, or a function of points, which serves on every mesh.
    """

    @property
    def fingerprint(self) -> str:
        """It changes whenever the draws do, since stored samples are filed by it."""

    @property
    def effective(self) -> float | None:
        """How many independent draws they are worth in all, if they come from a stored sample."""

    def centre(self) -> dict[str, Any]:
        """Typical values, with every name that a draw has."""

    def draw(self, seed: Sequence[int]) -> dict[str, Any]:
        """The same for the same seed, and independent for another."""


@dataclass(frozen=True)
class UqSettings:
    """`correlations` holds (name, name, coefficient). `fit` is the folder of an estimate.

    `fit_draws` has that estimate's joint draws of the first inputs, one per row. `joint` draws inputs that are not
    in `uncertain`, and that only sampling can carry.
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
    joint: JointDraws | None = field(default=None, compare=False, repr=False)

    @property
    def may_sample(self) -> bool:
        """An order, or the name of a polynomial method, asks for polynomials whatever the inputs are."""
        return self.method in ("auto", *SAMPLING_METHODS) and self.order is None


@dataclass(frozen=True)
class PlanSettings:
    tolerance: float
    confidence: float
    worst_time: bool
