"""Uncertain parameters as functions of independent standard variables, the germs.

Chaos is expanded in the germs, because moments of badly scaled or lognormal variables overflow.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import chaospy
import numpy as np
from scipy.stats import qmc

from thermo_fd.analysis.uncertainty.chaos import Design
from thermo_fd.analysis.uncertainty.polynomials import Germ, gauss_rule
from thermo_fd.errors import InputError
from thermo_fd.model.case import Case
from thermo_fd.model.checks.values import check_values
from thermo_fd.model.settings import Distribution, UqSettings

_REFUSED_SHARE, _WARNED_SHARE = 1e-2, 1e-7
_FAR_TAIL = 9.0
# No sample lies further into a tail than this probability.
_FARTHEST = 1e-6


@dataclass(frozen=True)
class _Marginal:
    """The parameter, or its logarithm, is centre + spread × germ."""

    germ: Germ
    centre: float
    spread: float
    logarithmic: bool = False

    @classmethod
    def of(cls, name: str, distribution: Distribution) -> _Marginal:
        kind, given = distribution.kind, distribution.arguments
        if kind == "normal":
            return cls(chaospy.Normal(0, 1), given["mean"], given["std"])
        if kind == "lognormal":
            return cls(chaospy.Normal(0, 1), np.log(given["median"]), given["sigma"], True)
        if kind == "truncnormal":
            lower, upper = (
                (given.get(end, far) - given["mean"]) / given["std"] for end, far in (("min", -np.inf), ("max", np.inf))
            )
            if lower > 6 or upper < -6:
                raise InputError(f"uncertain.{name}: min and max keep only a far tail of the normal distribution.")
            germ = chaospy.TruncNormal(max(lower, -_FAR_TAIL), min(upper, _FAR_TAIL))
            return cls(germ, given["mean"], given["std"])
        lower, upper = np.log([given["min"], given["max"]]) if kind == "loguniform" else (given["min"], given["max"])
        germ = chaospy.Beta(given["alpha"], given["beta"], -1, 1) if kind == "beta" else chaospy.Uniform(-1, 1)
        return cls(germ, (lower + upper) / 2, (upper - lower) / 2, kind == "loguniform")

    def value(self, germ: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp(self.centre + self.spread * germ) if self.logarithmic else self.centre + self.spread * germ


class Inputs:
    def __init__(self, settings: UqSettings) -> None:
        self.names, self._seed = list(settings.uncertain), settings.seed
        self._marginals = [_Marginal.of(*item) for item in settings.uncertain.items()]
        self.germs = [marginal.germ for marginal in self._marginals]
        correlation = np.eye(len(self.names))
        for first, second, coefficient in settings.correlations:
            a, b = self.names.index(first), self.names.index(second)
            correlation[a, b] = correlation[b, a] = coefficient
        self.correlated = bool(np.count_nonzero(correlation) > len(correlation))
        try:
            self._mixing = np.linalg.cholesky(correlation)
        except np.linalg.LinAlgError:
            raise InputError("uq.correlations: no variables can have all these correlations at once.") from None

    def _uniform(self, count: int, stream: int) -> np.ndarray:
        """The first points of a scrambled Sobol sequence, so a longer design keeps a shorter one's samples."""
        with warnings.catch_warnings(action="ignore"):  # about counts that are not powers of two
            uniform = qmc.Sobol(len(self.names), rng=np.random.default_rng([self._seed, stream])).random(count)
        return np.clip(uniform, 1e-10, 1 - 1e-10).T

    def draws(self, count: int, stream: int = 0) -> np.ndarray:
        """Values of the germs with their own distribution, one row per draw."""
        return np.column_stack([germ.inv(q) for germ, q in zip(self.germs, self._uniform(count, stream), strict=True)])

    def design(self, count: int) -> Design:
        """Samples that crowd towards the tails, where a polynomial would otherwise swing freely.

        Each input's cumulative probability follows Beta(a, a), with a under 1, and the weights undo that.
        With many inputs the weights would become uneven, so a rises towards 1.
        """
        columns, weights = [], np.ones(count)
        for germ, uniform in zip(self.germs, self._uniform(count, 0), strict=True):
            shape = max(1 - 0.7 * min(1, 2.5 / len(self.germs)), 0.5 * isinstance(germ, chaospy.Uniform))
            crowding = chaospy.Beta(shape, shape)
            margin = crowding.fwd(_FARTHEST)
            probabilities = crowding.inv(margin + (1 - 2 * margin) * uniform)
            columns.append(germ.inv(probabilities))
            weights /= crowding.pdf(probabilities)
        return Design(np.column_stack(columns), weights)

    def gauss_design(self, order: int, extra: int) -> Design:
        """The tensor Gauss rule, followed by `extra` plain draws to validate it."""
        nodes, weights = gauss_rule(self.germs, order)
        return Design(
            np.concatenate([nodes, self.draws(extra)]), np.concatenate([weights, np.full(extra, 1 / len(nodes))])
        )

    def tail_probabilities(self, points: np.ndarray) -> np.ndarray:
        """For each point, the least probability beyond it of any one germ."""
        probabilities = np.array([germ.fwd(column) for germ, column in zip(self.germs, points.T, strict=True)])
        return np.minimum(probabilities, 1 - probabilities).min(axis=0)

    def values(self, point: np.ndarray) -> dict[str, float]:
        mixed = self._mixing @ point
        return {name: float(m.value(germ)) for name, m, germ in zip(self.names, self._marginals, mixed, strict=True)}

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """∂ parameter / ∂ germ."""
        pairs = zip(self._marginals, self.values(point).values(), strict=True)
        return np.array([m.spread * (value if m.logarithmic else 1) for m, value in pairs])[:, None] * self._mixing

    def medians(self) -> dict[str, float]:
        return {name: float(m.value(m.germ.inv(0.5))) for name, m in zip(self.names, self._marginals, strict=True)}

    def one_at_a_time(self, share: float) -> list[dict[str, float]]:
        """Each input in turn at this share of each of its tails, with the others at their medians."""
        middle = np.array([float(germ.inv(0.5)) for germ in self.germs])
        ends = ((k, end) for k, germ in enumerate(self.germs) for end in germ.inv([share, 1 - share]))
        return [self.values(np.where(np.arange(len(middle)) == k, end, middle)) for k, end in ends]

    def check_physical(self, case: Case) -> list[str]:
        """Refuse a distribution with 1% beyond what is physical, and return a warning for a thinner tail."""
        found, medians = [], {**case.parameters, **self.medians()}
        try:
            check_values(case, medians, self.names)
        except InputError as error:
            raise InputError(f"uncertain: the medians of {', '.join(self.names)} are not physical. {error}") from None
        for share in (_REFUSED_SHARE, _WARNED_SHARE):
            for name, marginal in zip(self.names, self._marginals, strict=True):
                for value in marginal.value(marginal.germ.inv([share, 1 - share])):
                    try:
                        check_values(case, {**medians, name: value}, [name])
                    except InputError as error:
                        message = (
                            f"uncertain.{name}: its distribution reaches non-physical values, such as {value:.4g}. "
                            f"{error} "
                            "A lognormal or a truncnormal distribution avoids that."
                        )
                        if share == _REFUSED_SHARE:
                            raise InputError(message) from None
                        found.append(f"{message} Under 1% of the samples will fail for this reason.")
        return found
