"""One uncertain number, as a function of a standard variable: its germ.

Chaos is expanded in the germs, because moments of badly scaled or lognormal variables overflow.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import chaospy
import numpy as np

from thermo_fd.analysis.chaos.polynomials import Germ
from thermo_fd.errors import InputError
from thermo_fd.model.settings.uq import Distribution

_FAR_TAIL = 9.0
# As a share of the interquartile range.
_DIFFERENCE_STEP = 1e-4


def _quantiles(distribution: Any, shares: Any) -> Any:
    """With no formula for them, chaospy searches from a random start. That is seeded, so a sweep finds its samples."""
    state = np.random.get_state()
    np.random.seed(0)
    try:
        return distribution.inv(shares)
    finally:
        np.random.set_state(state)


def _density(distribution: Any, values: Any) -> Any:
    """chaospy gives zero where a normalising constant underflows, as a narrow beta's does. Its CDF is still right."""
    low, median, high = _quantiles(distribution, [0.25, 0.5, 0.75])
    with np.errstate(all="ignore"):
        if 0 < distribution.pdf(median) < np.inf:
            return distribution.pdf(values)
    step = _DIFFERENCE_STEP * (high - low)
    return (distribution.fwd(values + step) - distribution.fwd(values - step)) / (2 * step)


@dataclass(frozen=True)
class Marginal:
    """The number, or its logarithm, is centre + spread × germ.

    Or it takes the germ's quantile of a `given` distribution.
    """

    germ: Germ
    centre: float = 0.0
    spread: float = 1.0
    logarithmic: bool = False
    given: Any = None

    @classmethod
    def of(cls, key: str, distribution: Distribution) -> Marginal:
        kind, given = distribution.kind, distribution.arguments
        if kind == "chaospy":
            flat = isinstance(distribution.given, chaospy.Uniform)
            return cls(chaospy.Uniform(-1, 1) if flat else chaospy.Normal(0, 1), given=distribution.given)
        if kind == "normal":
            return cls(chaospy.Normal(0, 1), given["mean"], given["std"])
        if kind == "lognormal":
            return cls(
                germ=chaospy.Normal(0, 1), centre=np.log(given["median"]), spread=given["sigma"], logarithmic=True
            )
        if kind == "truncnormal":
            lower, upper = (
                (given.get(end, far) - given["mean"]) / given["std"] for end, far in (("min", -np.inf), ("max", np.inf))
            )
            if lower > 6 or upper < -6:
                raise InputError(f"{key}: min and max keep only a far tail of the normal distribution.")
            germ = chaospy.TruncNormal(max(lower, -_FAR_TAIL), min(upper, _FAR_TAIL))
            return cls(germ, given["mean"], given["std"])
        lower, upper = np.log([given["min"], given["max"]]) if kind == "loguniform" else (given["min"], given["max"])
        germ = chaospy.Beta(given["alpha"], given["beta"], -1, 1) if kind == "beta" else chaospy.Uniform(-1, 1)
        return cls(germ=germ, centre=(lower + upper) / 2, spread=(upper - lower) / 2, logarithmic=kind == "loguniform")

    def value(self, germ: Any) -> Any:
        if self.given is not None:
            values = _quantiles(self.given, np.clip(self.germ.fwd(germ), 1e-12, 1 - 1e-12))
            return np.round(values) if self.given.interpret_as_integer else values  # chaospy smooths a discrete one
        with np.errstate(over="ignore"):
            return np.exp(self.centre + self.spread * germ) if self.logarithmic else self.centre + self.spread * germ

    def germ_of(self, value: Any) -> Any:
        if self.given is not None:
            return self.germ.inv(np.clip(self.given.fwd(value), 1e-12, 1 - 1e-12))
        with np.errstate(all="ignore"):
            return ((np.log(value) if self.logarithmic else np.asarray(value)) - self.centre) / self.spread

    def slope(self, germ: Any) -> Any:
        if self.given is not None:
            return self.germ.pdf(germ) / np.maximum(_density(self.given, self.value(germ)), 1e-300)
        return self.spread * (self.value(germ) if self.logarithmic else 1)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            if self.given is not None:
                return np.log(_density(self.given, values))
            germs = np.nan_to_num(self.germ_of(values), nan=-1e9, neginf=-1e9)
            # A normal density is taken in logarithms, since data may pull a value far into its tail.
            normal = isinstance(self.germ, chaospy.Normal)
            found = (-(germs**2) / 2 if normal else np.log(_density(self.germ, germs))) - (
                np.log(values) if self.logarithmic else 0
            )
        return np.where(np.isnan(found), -np.inf, found)
