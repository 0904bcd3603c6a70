"""An expansion as chaospy's own objects. Those are in powers of the variables, where rounding needs some care."""

from collections.abc import Sequence

import chaospy
import numpy as np

from thermo_fd.analysis.chaos.expansion import Design, Polynomial
from thermo_fd.analysis.chaos.polynomials import Basis, Germ, checked_recurrence, term_count
from thermo_fd.analysis.chaos.regression import Regression

# The coefficients of an orthonormal polynomial's powers grow by about this factor with each degree.
_GROWTH = 1 + 2**0.5
# Rounding may spoil this share of the variance.
_ROUNDING = 1e-5
_GAUSS_ORDER = 60
# chaospy multiplies each term by each to find a variance, and powers lose their digits at a higher order.
_MOST_TERMS = 300
_HIGHEST_ORDER = 20


def with_exact_moments(variable: Germ) -> Germ:
    """chaospy finds the moments of a shifted distribution by a binomial sum, which fails at a high degree."""
    if isinstance(variable, chaospy.Normal):
        return chaospy.Normal(0, 1)
    recurrence = checked_recurrence(variable, _GAUSS_ORDER)
    ((nodes,), (weights,)) = chaospy.coefficients_to_quadrature(recurrence)
    return chaospy.UserDistribution(
        cdf=lambda x: variable.fwd(x),
        pdf=lambda x: variable.pdf(x),
        ppf=lambda q: variable.inv(q),
        lower=lambda: variable.lower,
        upper=lambda: variable.upper,
        mom=lambda k: weights @ nodes ** int(np.ravel(k)[0]),
        ttr=lambda k: tuple(recurrence[:, int(np.ravel(k)[0])]),
    )


def safe_terms(terms: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Marks the terms up to the highest degree at which the variance can still be found from powers."""
    degrees, variance = terms.sum(axis=1), np.sum(coefficients[1:] ** 2)
    sizes = np.cumsum(np.bincount(degrees, np.abs(coefficients) * _GROWTH**degrees * (degrees > 0)))
    return np.finfo(float).eps * sizes[degrees] ** 2 <= _ROUNDING * variance


def projected(germs: Sequence[Germ], design: Design, values: np.ndarray) -> Polynomial:
    """The polynomial nearest to a function, from its values on a large design."""
    order = max(p for p in range(1, _HIGHEST_ORDER + 1) if p == 1 or term_count(len(germs), p) <= _MOST_TERMS)
    fits = (Regression(basis, design, order, exact=False).dense(values) for basis in Basis.rivals(germs))
    return min(filter(None, fits), key=lambda fit: fit.error)


def with_moments(polynomial: Polynomial, mean: float, std: float) -> Polynomial:
    """Its safe terms, shifted and stretched to this mean and deviation."""
    kept = safe_terms(polynomial.terms, polynomial.coefficients)
    varying = polynomial.coefficients[kept][1:]
    stretched = varying * std / (np.linalg.norm(varying) or 1)
    return Polynomial(polynomial.basis, polynomial.terms[kept], np.append(mean, stretched))


def _in_powers(recurrence: np.ndarray, order: int) -> np.ndarray:
    """Row k has the coefficients of the orthonormal polynomial of degree k."""
    shifts, scales = recurrence[0], np.sqrt(recurrence[1])
    rows = np.zeros((order + 2, order + 1))
    rows[0, 0] = 1
    for k in range(order):
        rows[k + 1] = (np.roll(rows[k], 1) - shifts[k] * rows[k] - scales[k] * rows[k - 1]) / scales[k + 1]
    return rows[:-1]


def as_polynomial(basis: Basis, terms: np.ndarray, coefficients: np.ndarray) -> chaospy.ndpoly:
    powers = dict(zip(map(tuple, terms.tolist()), coefficients.tolist(), strict=True))
    for axis, variable in enumerate(basis.variables):
        table = _in_powers(checked_recurrence(variable, basis.order), int(terms[:, axis].max()))
        converted: dict[tuple[int, ...], float] = {}
        for term, coefficient in powers.items():
            for power in np.flatnonzero(table[term[axis]]).tolist():
                key = (*term[:axis], power, *term[axis + 1 :])
                converted[key] = converted.get(key, 0.0) + coefficient * table[term[axis], power]
        powers = converted
    names = tuple(f"q{axis}" for axis in range(basis.dimension))
    return chaospy.polynomial_from_attributes(
        list(powers), list(map(np.array, powers.values())), names, retain_names=True
    )
