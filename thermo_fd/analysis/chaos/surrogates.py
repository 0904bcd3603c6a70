"""Choosing a surrogate: the method, the numbers of samples to try, and the best of several bases."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from thermo_fd.analysis.chaos.expansion import Design, Expansion, project
from thermo_fd.analysis.chaos.polynomials import Basis, term_count
from thermo_fd.analysis.chaos.regression import Regression
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model import limits
from thermo_fd.model.settings.uq import UqSettings

# A ridge fit costs the cube of its equations.
_MOST_RIDGE_EQUATIONS = 600
# Fewer samples cannot settle a ridge fit's variances.
_LEAST_RIDGE_SAMPLES = 24


def method_of(settings: UqSettings, dimension: int) -> str:
    """The method, once "auto" with a given order is settled."""
    order, has_gauss_rule = settings.order, settings.fit_draws is None
    if settings.method == "quadrature" and (order is None or settings.gradients or settings.samples):
        raise InputError("uq.method: quadrature needs uq.order, and takes neither uq.gradients nor uq.samples.")
    if order is None:
        return settings.method
    terms, nodes = term_count(dimension, order), (order + 1) ** dimension
    limits.require_at_most(terms, limits.CHAOS_TERMS, "uq.order", "terms in the expansion")
    if settings.method == "quadrature":
        limits.require_at_most(nodes, limits.SAMPLES, "uq.order", "samples")
    if settings.method != "auto" and (has_gauss_rule or settings.method != "quadrature"):
        return settings.method
    if (
        has_gauss_rule
        and nodes <= min(4 * terms, settings.max_samples)
        and not (settings.gradients or settings.samples)
    ):
        return "quadrature"
    equations = (settings.samples or settings.max_samples) * (1 + dimension * settings.gradients)
    return "regression" if equations >= 2 * terms else "sparse"


def sample_counts(settings: UqSettings, method: str, dimension: int) -> list[int]:
    """The sizes of the designs to try in turn."""
    equations = 1 + dimension * settings.gradients
    if settings.samples:
        return [settings.samples]
    if settings.order is not None:
        terms = term_count(dimension, settings.order)
        if method == "regression":
            return [max(12, math.ceil(2 * terms / equations) + 4)]
        return [min(settings.max_samples, max(12, math.ceil(min(2 * terms, 20 * dimension) / equations)))]
    # Sobol points are most even at 2^k and 1.5 × 2^k.
    first = 8 if settings.gradients else max(12, 2 * dimension + 4)
    counts = [size for k in range(2, 17) for size in (2**k, 3 * 2 ** (k - 1)) if first <= size < settings.max_samples]
    return [*counts, settings.max_samples]


def _best(fits: Sequence[Expansion | None]) -> Expansion | None:
    return min(filter(None, fits), key=lambda fit: fit.error, default=None)


class Fitter:
    """Fits outputs on one design. `nodes` is the number of its first samples that form a Gauss rule, if any do.

    With `whole` false some samples have failed, so a given order may be more than the rest can carry.
    """

    def __init__(
        self,
        settings: UqSettings,
        method: str,
        bases: Sequence[Basis],
        design: Design,
        nodes: int = 0,
        whole: bool = True,
    ) -> None:
        self._settings, self._method, self._bases, self.design, self._nodes = settings, method, bases, design, nodes
        self._exact = settings.order is not None and whole

    def on(self, rows: slice | np.ndarray) -> Fitter:
        """For some of the samples, which may not carry a given order."""
        return Fitter(self._settings, self._method, self._bases, self.design[rows], whole=False)

    def _regressions(self, exact: bool, gradients: bool) -> list[Regression]:
        return [Regression(basis, self.design, self._settings.order, exact, gradients) for basis in self._bases]

    @cached_property
    def _plain(self) -> list[Regression]:
        return self._regressions(self._exact and not self._settings.gradients, False)

    @cached_property
    def _enhanced(self) -> list[Regression]:
        return self._regressions(self._exact, True)

    def many(self, values: np.ndarray) -> Expansion:
        """One expansion for all the columns of `values`, such as the vertices of a field."""
        if self._nodes:
            return project(self._bases[0], int(self._settings.order or 0), self.design, self._nodes, values)
        fit = _best([r.dense(values) for r in self._plain]) or _best(
            [r.dense(values) for r in self._regressions(False, False)]
        )
        if fit is None:
            raise ComputationError("The samples that succeeded cannot carry any expansion. Raise uq.samples.")
        return fit

    def by_column(self, values: np.ndarray) -> list[Expansion]:
        """An expansion in each basis, for columns that are too unlike to share an order."""
        fits = [] if self._nodes else [regression.by_column(values) for regression in self._plain]
        return list(filter(None, fits)) or [self.many(values)]

    def one(self, values: np.ndarray, slopes: np.ndarray | None, is_good: Callable[[Expansion], bool]) -> Expansion:
        """The cheap methods come first, and the dearer ones only while the best so far is not good."""
        if self._nodes:
            return self.many(values)
        regressions = self._plain if slopes is None else self._enhanced
        dense = [None if self._method == "sparse" else regression.dense(values, slopes) for regression in regressions]
        if (best := _best(dense)) and (self._method != "auto" or is_good(best)):
            return best
        best = _best([best, *(regression.sparse(values, slopes) for regression in regressions)])
        assert best is not None
        equations = values.size + (0 if slopes is None else slopes.size)
        if self._method == "auto" and len(values) >= _LEAST_RIDGE_SAMPLES and equations <= _MOST_RIDGE_EQUATIONS:
            likeliest = np.argsort([fit.error if fit else np.inf for fit in dense])[:2]
            for regression in (regressions[k] for k in likeliest):
                best = best if is_good(best) else min(best, regression.ridge(values, slopes), key=lambda fit: fit.error)
        return best
