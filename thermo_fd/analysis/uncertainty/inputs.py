"""All the uncertain inputs together: their joint distribution, and the points at which to sample it."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import chaospy
import numpy as np
from scipy.stats import qmc

from thermo_fd.analysis.chaos.expansion import Design
from thermo_fd.analysis.chaos.polynomials import Germ, gauss_rule
from thermo_fd.analysis.uncertainty.marginals import Marginal
from thermo_fd.analysis.uncertainty.random_fields import RandomFields
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.errors import InputError
from thermo_fd.model.case import Case
from thermo_fd.model.checks.values import check_values
from thermo_fd.model.settings.uq import Distribution

# Inputs are refused if a tail this large gives an invalid case.
_REFUSED_SHARE = 1e-2
# A tail this small is seldom drawn, and gets only a warning.
_WARNED_SHARE = 1e-7
# No sample lies further into a tail than this probability.
_FARTHEST = 1e-6
_LEAST_VARIANCE_KEPT = 0.9


def _from_population(population: np.ndarray, count: int, seed: int) -> Design:
    """Distinct draws in a random order that favours those far from the middle, with weights that undo that."""
    points, repeats = np.unique(population, axis=0, return_counts=True)
    favour = 1 + (points**2).mean(axis=1)
    chosen = np.argsort(np.random.default_rng(seed).exponential(size=len(points)) / (repeats * favour))[:count]
    return Design(points[chosen], 1 / favour[chosen])


def sobol_points(dimension: int, count: int, seed: Sequence[int]) -> np.ndarray:
    """The first points of a scrambled Sobol sequence, as columns. So a longer design keeps a shorter one's samples."""
    with warnings.catch_warnings(action="ignore"):  # about counts that are not powers of two
        uniform = qmc.Sobol(dimension, rng=np.random.default_rng(seed)).random(count)
    return np.clip(uniform, 1e-10, 1 - 1e-10).T


def crowded_design(germs: Sequence[Germ], count: int, seed: int) -> Design:
    """Samples that crowd towards the tails, where a polynomial would otherwise swing freely.

    Each input's cumulative probability follows Beta(a, a), with a under 1, and the weights undo that.
    With many inputs the weights would become uneven, so a rises towards 1.
    """
    columns, weights = [], np.ones(count)
    for germ, uniform in zip(germs, sobol_points(len(germs), count, [seed, 0]), strict=True):
        shape = max(1 - 0.7 * min(1, 2.5 / len(germs)), 0.5 * isinstance(germ, chaospy.Uniform))
        crowding = chaospy.Beta(shape, shape)
        margin = crowding.fwd(_FARTHEST)
        probabilities = crowding.inv(margin + (1 - 2 * margin) * uniform)
        columns.append(germ.inv(probabilities))
        weights /= crowding.pdf(probabilities)
    return Design(np.column_stack(columns), weights)


class Inputs:
    """`names` are the uncertain parameters. Each of the `columns` has a germ, and a random field has several.

    The germs are independent, unless a fit gave draws of them. Those are then the `population`.
    """

    def __init__(self, case: Case) -> None:
        settings, self.fields = case.settings.uq, RandomFields(case)
        self.names, self.seed = list(settings.uncertain), settings.seed
        weight = Distribution("normal", {"mean": 0.0, "std": 1.0})
        self._pointwise = {name: Marginal.of(f"uncertain.{name}", d) for name, d in settings.uncertain.items()}
        self.columns = [column for name in self.names for column in self.fields.columns(name)]
        self.distributions = [settings.uncertain.get(column, weight) for column in self.columns]
        self.marginals = [Marginal.of(*pair) for pair in zip(self.columns, self.distributions, strict=True)]
        self.germs = [marginal.germ for marginal in self.marginals]
        correlation = np.eye(len(self.columns))
        for first, second, coefficient in settings.correlations:
            a, b = self.columns.index(first), self.columns.index(second)
            correlation[a, b] = correlation[b, a] = coefficient
        self.correlated = bool(np.count_nonzero(correlation) > len(correlation))
        try:
            self.mixing = np.linalg.cholesky(correlation)
        except np.linalg.LinAlgError:
            raise InputError("uq.correlations: no variables can have all these correlations at once.") from None
        self.population, self._fitted = None, settings.fit_draws
        if self._fitted is not None:
            self.population, count = self._independent(len(self._fitted), 1), self._fitted.shape[1]
            mixed = [marginal.germ_of(column) for marginal, column in zip(self.marginals, self._fitted.T, strict=False)]
            self.population[:, :count] = np.linalg.solve(self.mixing[:count, :count], mixed).T

    def draws(self, count: int, stream: int = 0) -> np.ndarray:
        """Values of the germs with their own distribution, one row per draw."""
        if self.population is not None:
            return self.population[:count]
        return self._independent(count, stream)

    def _independent(self, count: int, stream: int) -> np.ndarray:
        uniform = sobol_points(len(self.germs), count, [self.seed, stream])
        return np.column_stack([germ.inv(q) for germ, q in zip(self.germs, uniform, strict=True)])

    def design(self, count: int) -> Design:
        if self.population is not None:
            return _from_population(self.population, count, self.seed)
        return crowded_design(self.germs, count, self.seed)

    @property
    def groups(self) -> np.ndarray:
        """Marks each input's germs, over (germ, input)."""
        return np.array([[column in self.fields.columns(name) for name in self.names] for column in self.columns])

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
        """A number for each column."""
        mixed = self.mixing @ point
        return {name: float(m.value(germ)) for name, m, germ in zip(self.columns, self.marginals, mixed, strict=True)}

    def columns_at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The same for many points, one per row."""
        columns = zip(self.columns, self.marginals, self.mixing @ points.T, strict=True)
        return {name: marginal.value(germs) for name, marginal, germs in columns}

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """∂ column / ∂ germ."""
        slopes = [
            float(marginal.slope(germ)) for marginal, germ in zip(self.marginals, self.mixing @ point, strict=True)
        ]
        return np.array(slopes)[:, None] * self.mixing

    def _quantile(self, name: str, share: float) -> float:
        """A random field counts as uniform here."""
        position, marginal = self.names.index(name), self._pointwise[name]
        if self._fitted is not None and position < self._fitted.shape[1]:
            return float(np.quantile(self._fitted[:, position], share))
        return float(marginal.value(marginal.germ.inv(share)))

    def medians(self) -> dict[str, float]:
        return {name: self._quantile(name, 0.5) for name in self.names}

    def one_at_a_time(self, share: float) -> list[dict[str, float]]:
        """Each input in turn at this share of each of its tails, with the others at their medians."""
        medians = self.medians()
        return [{**medians, name: self._quantile(name, level)} for name in self.names for level in (share, 1 - share)]

    def doubts(self, case: Case, others: Mapping[str, Any] | None = None) -> Iterator[Doubt]:
        """Refuses a distribution with 1% beyond what is physical, and warns of a thinner tail.

        `others` has values of the inputs that are not among these.
        """
        medians, said = {**case.parameters, **(others or {}), **self.medians()}, set()
        try:
            check_values(case, medians, self.names)
        except InputError as error:
            raise InputError(f"uncertain: the medians of {', '.join(self.names)} are not physical. {error}") from None
        tails = [
            (share, name, level)
            for share in (_REFUSED_SHARE, _WARNED_SHARE)
            for name in self.names
            for level in (share, 1 - share)
        ]
        for share, name, level in tails:
            try:
                check_values(case, {**medians, name: (value := self._quantile(name, level))}, [name])
            except InputError as error:
                message = (
                    f"uncertain.{name}: its distribution reaches non-physical values, such as {value:.4g}. {error} "
                    "A lognormal or a truncnormal distribution avoids that."
                )
                if share == _REFUSED_SHARE:
                    raise InputError(message) from None
                if name not in said:
                    yield Doubt(
                        Kind.INPUTS,
                        f"uncertain.{name}",
                        f"{message} The samples there will fail, and they hold under 1% of the probability.",
                    )
                said.add(name)
        for name, field in self.fields.by_name.items():
            if field.is_rough and case.settings.uq.may_sample:  # it is drawn whole
                continue
            if field.is_rough or field.kept < _LEAST_VARIANCE_KEPT:
                yield Doubt(
                    Kind.INPUTS,
                    f"uncertain.{name}",
                    f"uncertain.{name}: its {field.terms} modes keep only {min(field.kept, 0.99):.0%} of its variance, "
                    "so a quantity that depends on its fine detail is biased, and spreads too little. Raise "
                    f"uncertain.{name}.terms. Or leave out that, uq.order and uq.method, to sample the whole field.",
                )
