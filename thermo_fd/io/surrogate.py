"""The surrogates of a sweep, as they are stored in its result and handed back to the user."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import chaospy
import numpy as np
from numpy.typing import ArrayLike

from thermo_fd.analysis.chaos.expansion import Expansion
from thermo_fd.analysis.chaos.export import as_polynomial, safe_terms, with_exact_moments
from thermo_fd.analysis.chaos.polynomials import Basis
from thermo_fd.analysis.uncertainty.inputs import Inputs
from thermo_fd.analysis.uncertainty.marginals import Marginal
from thermo_fd.errors import InputError, nearest, warn
from thermo_fd.io.result import Result
from thermo_fd.model.settings import Distribution

_LOST_VARIANCE = 2e-3
# A distribution of the user's own is stored as its quantiles at these values of its germ's own range.
_TABULATED = 1201


def _germ_grid(marginal: Marginal) -> np.ndarray:
    low, high = marginal.germ.inv([1e-9, 1 - 1e-9])
    return np.linspace(low, high, _TABULATED)


def record_surrogates(result: Result, inputs: Inputs, fits: Mapping[str, Expansion]) -> None:
    described = []
    for k, (marginal, distribution) in enumerate(zip(inputs.marginals, inputs.distributions, strict=True)):
        if marginal.given is None:
            described.append({"kind": distribution.kind, "arguments": dict(distribution.arguments)})
        else:
            result.arrays[f"germ{k}_values"] = marginal.value(_germ_grid(marginal))
            flat = isinstance(marginal.germ, chaospy.Uniform)
            described.append(
                {"kind": "uniform" if flat else "normal", "arguments": {"min": -1, "max": 1, "mean": 0, "std": 1}}
            )
    shapes = [fit.basis.stand_in_shape for fit in fits.values()]
    result.summary["surrogates"] = {"germs": described, "bases": shapes, "independent": inputs.population is None}
    result.arrays["germ_mixing"] = inputs.mixing
    for k, fit in enumerate(fits.values()):
        terms, combination = fit.basis.in_inner_terms(fit.terms)
        result.arrays |= {f"surrogate{k}_terms": terms, f"surrogate{k}_coefficients": combination @ fit.coefficients}


class Surrogate:
    """An output of `uq` as a function of the inputs, which it takes by name, as numbers or as arrays.

    A random field is given by its weights, along the last axis. `polynomial` is chaospy's own, in the variables
    whose joint distribution is `germ`. Those are standard ones, not the inputs: `variables` maps inputs to them.
    """

    def __init__(self, result: Result, name: str) -> None:
        if "surrogates" not in result.summary:
            raise InputError("surrogate: this result has none. Run uq, with this release, to get one.")
        if not isinstance(name, str) or name not in result["statistics"]:
            raise InputError(f"surrogate: '{name}' is not an output. {nearest(str(name), result['statistics'])}")
        self.name, self.inputs, self._columns = name, tuple(result["inputs"]), result["input_columns"]
        about, k, self._arrays = result["surrogates"], list(result["statistics"]).index(name), result.arrays
        self._marginals = [Marginal.of(name, Distribution(germ["kind"], germ["arguments"])) for germ in about["germs"]]
        self._basis, self._independent = (
            Basis([m.germ for m in self._marginals], about["bases"][k]),
            about["independent"],
        )
        self._terms, self._coefficients = (result.arrays[f"surrogate{k}_{part}"] for part in ("terms", "coefficients"))

    def __repr__(self) -> str:
        return f"Surrogate({self.name!r} of {', '.join(self.inputs)})"

    def _germ(self, k: int, values: np.ndarray) -> np.ndarray:
        table, marginal = self._arrays.get(f"germ{k}_values"), self._marginals[k]
        return marginal.germ_of(values) if table is None else np.interp(values, table, _germ_grid(marginal))

    def _by_column(self, given: Mapping[str, ArrayLike]) -> tuple[np.ndarray, ...]:
        arrays = {name: np.asarray(value, dtype=float) for name, value in given.items()}
        parts = (column.rstrip("]").partition("[") for column in self._columns)
        return np.broadcast_arrays(*(arrays[name][..., int(k) - 1] if k else arrays[name] for name, _, k in parts))

    def variables(self, values: Mapping[str, ArrayLike] | None = None, /, **named: ArrayLike) -> np.ndarray:
        """The polynomial's variables at these inputs, along a new first axis."""
        given = {**(values or {}), **named}
        if wrong := set(given).symmetric_difference(self.inputs):
            raise InputError(f"surrogate: '{min(wrong)}' is missing or unknown. Give each of {', '.join(self.inputs)}.")
        try:
            columns = self._by_column(given)
        except (TypeError, ValueError, IndexError):
            raise InputError(
                "surrogate: give numbers, or arrays of one shape. A field needs all its weights."
            ) from None
        mixed = np.array([self._germ(k, column.ravel()) for k, column in enumerate(columns)])
        germs = np.linalg.solve(self._arrays["germ_mixing"], mixed)
        tails = [
            np.minimum(p, 1 - p)
            for p in (m.germ.fwd(np.nan_to_num(z, nan=-99)) for m, z in zip(self._marginals, germs, strict=True))
        ]
        beyond = [
            (z < m.germ.lower - 1e-9) | (z > m.germ.upper + 1e-9) | (isinstance(m.germ, chaospy.Normal) & (p < 1e-7))
            for m, z, p in zip(self._marginals, germs, tails, strict=True)
        ]
        if np.any(beyond):
            warn([f"The surrogate of {self.name} is used outside the inputs' distribution, where it may be far off."])
        return self._basis.variables_at(germs.T).T.reshape(-1, *columns[0].shape)

    def __call__(self, values: Mapping[str, ArrayLike] | None = None, /, **named: ArrayLike) -> Any:
        variables = self.variables(values, **named)
        flat = variables.reshape(len(variables), -1).T
        chunks = np.array_split(flat, 1 + len(flat) * len(self._terms) // 500_000)
        found = np.concatenate([self._basis.in_variables(self._terms, chunk) @ self._coefficients for chunk in chunks])
        return found.reshape(variables.shape[1:]) if variables.ndim > 1 else float(found[0])

    @cached_property
    def germ(self) -> Any:
        if not self._independent:
            warn([f"The inputs of {self.name} are draws from a fit. This germ has only their mean and covariance."])
        return chaospy.J(*map(with_exact_moments, self._basis.variables))

    @cached_property
    def polynomial(self) -> Any:
        kept, squares = safe_terms(self._terms, self._coefficients), self._coefficients**2
        if (lost := squares[~kept].sum() / max(squares[1:].sum(), 1e-300)) > _LOST_VARIANCE:
            degree = self._terms[kept].sum(axis=1).max()
            warn([f"The polynomial of {self.name} stops at degree {degree}, and lacks {lost:.1%} of the variance."])
        return as_polynomial(self._basis, self._terms[kept], self._coefficients[kept])
