"""The surrogates of a sweep, as they are stored in its result and handed back to the user."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import chaospy
import numpy as np
from numpy.typing import ArrayLike

from thermo_fd.analysis.chaos.expansion import Polynomial
from thermo_fd.analysis.chaos.export import as_polynomial, projected, safe_terms, with_exact_moments, with_moments
from thermo_fd.analysis.chaos.logarithm import Blend
from thermo_fd.analysis.chaos.polynomials import Basis
from thermo_fd.analysis.uncertainty.inputs import Inputs, crowded_design
from thermo_fd.analysis.uncertainty.marginals import Marginal
from thermo_fd.analysis.uncertainty.statistics import Spread, WideSpread
from thermo_fd.errors import InputError, nearest, warn
from thermo_fd.model.settings.uq import Distribution
from thermo_fd.results.record import Record

_LOST_VARIANCE = 2e-3
# A distribution of the user's own is stored as its quantiles at these values of its germ's own range.
_TABULATED = 1201
_BLEND_NUMBERS = ("sign", "shift", "crossover", "top", "slack", "floor")
# A polynomial stands for a blend well enough if its RMS error is under this share of the deviation.
_CLOSE_ENOUGH = 0.1
_PROJECTION_POINTS = 2048


def _germ_grid(marginal: Marginal) -> np.ndarray:
    low, high = marginal.germ.inv([1e-9, 1 - 1e-9])
    return np.linspace(low, high, _TABULATED)


def _record_polynomial(result: Record, name: str, polynomial: Polynomial) -> None:
    result.arrays |= {f"{name}_terms": polynomial.terms, f"{name}_coefficients": polynomial.coefficients}


def record_surrogates(result: Record, inputs: Inputs, spreads: Mapping[str, Spread]) -> None:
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
    shapes = [spread.fit.basis.stand_in_shape for spread in spreads.values()]
    result.summary["surrogates"] = {"germs": described, "bases": shapes, "independent": inputs.population is None}
    result.arrays["germ_mixing"] = inputs.mixing
    for k, spread in enumerate(spreads.values()):
        _record_polynomial(result, f"surrogate{k}", spread.fit.in_plain_basis())
        if isinstance(spread, WideSpread):
            blend = spread.blended.blend
            _record_polynomial(result, f"logarithm{k}", blend.logarithm)
            result.arrays[f"logarithm{k}_basis"] = np.array(blend.logarithm.basis.stand_in_shape)
            result.arrays |= {f"logarithm{k}_{name}": np.array(getattr(blend, name)) for name in _BLEND_NUMBERS}


class Surrogate:
    """An output of `uq` as a function of the inputs, which it takes by name, as numbers or as arrays.

    A random field is given by its weights, along the last axis. `polynomial` is chaospy's own, in the variables
    whose joint distribution is `germ`. Those are standard ones, not the inputs: `variables` maps inputs to them.

    For an output that spans decades, `is_logarithmic` is true. `polynomial` then has its mean and its deviation,
    but cannot follow its low values. Call the surrogate itself for those.
    """

    def __init__(self, result: Record, name: str) -> None:
        if "sampling" in result.summary:
            raise InputError(
                f"surrogate: this result has none, as it was sampled: {result['sampling']['why']}. Its array `draws` "
                'has values of each output. For a polynomial, set uq.method = "sparse".'
            )
        if "surrogates" not in result.summary:
            raise InputError("surrogate: this result has none. Run uq, with this release, to get one.")
        if not isinstance(name, str) or name not in result["statistics"]:
            raise InputError(f"surrogate: '{name}' is not an output. {nearest(str(name), result['statistics'])}")
        self.name, self.inputs, self._columns = name, tuple(result["inputs"]), result["input_columns"]
        about, k, self._arrays = result["surrogates"], list(result["statistics"]).index(name), result.arrays
        self._marginals = [Marginal.of(name, Distribution(germ["kind"], germ["arguments"])) for germ in about["germs"]]
        self._germs, self._independent = [m.germ for m in self._marginals], about["independent"]
        self._statistics, self.is_logarithmic = result["statistics"][name], f"logarithm{k}_terms" in result.arrays
        self._plain = self._stored(f"surrogate{k}", about["bases"][k])
        self._function: Polynomial | Blend = self._plain
        if self.is_logarithmic:
            logarithm = self._stored(f"logarithm{k}", int(result.arrays[f"logarithm{k}_basis"]))
            # An early result has no floor, which was zero then.
            numbers = {name: result.arrays.get(f"logarithm{k}_{name}", np.zeros(())) for name in _BLEND_NUMBERS}
            self._function = Blend(plain=self._plain, logarithm=logarithm, **numbers)

    def _stored(self, name: str, shape: int) -> Polynomial:
        return Polynomial(
            Basis(self._germs, shape), self._arrays[f"{name}_terms"], self._arrays[f"{name}_coefficients"]
        )

    def __repr__(self) -> str:
        return f"Surrogate({self.name!r} of {', '.join(self.inputs)})"

    def _germ(self, k: int, values: np.ndarray) -> np.ndarray:
        table, marginal = self._arrays.get(f"germ{k}_values"), self._marginals[k]
        return marginal.germ_of(values) if table is None else np.interp(values, table, _germ_grid(marginal))

    def _by_column(self, given: Mapping[str, ArrayLike]) -> tuple[np.ndarray, ...]:
        arrays = {name: np.asarray(value, dtype=float) for name, value in given.items()}
        parts = (column.rstrip("]").partition("[") for column in self._columns)
        return np.broadcast_arrays(*(arrays[name][..., int(k) - 1] if k else arrays[name] for name, _, k in parts))

    def _germs_at(self, given: Mapping[str, ArrayLike]) -> tuple[np.ndarray, tuple[int, ...]]:
        """One row for each point, and the shape that the points were given in."""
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
        return germs.T, columns[0].shape

    def variables(self, values: Mapping[str, ArrayLike] | None = None, /, **named: ArrayLike) -> np.ndarray:
        """The polynomial's variables at these inputs, along a new first axis."""
        points, shape = self._germs_at({**(values or {}), **named})
        return self._projection[0].basis.variables_at(points).T.reshape(-1, *shape)

    def __call__(self, values: Mapping[str, ArrayLike] | None = None, /, **named: ArrayLike) -> Any:
        points, shape = self._germs_at({**(values or {}), **named})
        found = self._function(points)
        return found.reshape(shape) if shape else float(found[0])

    @cached_property
    def _projection(self) -> tuple[Polynomial, float]:
        """The polynomial that stands for the surrogate, and how far it is from it, as a share of the deviation."""
        if not self.is_logarithmic:
            return self._plain, 0.0
        design, mean, std = (
            crowded_design(self._germs, _PROJECTION_POINTS, 0),
            *map(self._statistics.get, ("mean", "std")),
        )
        values = self._function(design.points)
        # Away from a fit's draws, a blend that was fitted to them is not to be trusted.
        found = with_moments(projected(self._germs, design, values) if self._independent else self._plain, mean, std)
        return found, design.rms(found(design.points) - values) / std

    @cached_property
    def germ(self) -> Any:
        if not self._independent:
            warn([f"The inputs of {self.name} are draws from a fit. This germ has only their mean and covariance."])
        return chaospy.J(*map(with_exact_moments, self._projection[0].basis.variables))

    @cached_property
    def polynomial(self) -> Any:
        whole, error = self._projection
        if error > _CLOSE_ENOUGH:
            warn(
                [
                    f"The polynomial of {self.name} has its mean and deviation, but misses its values by {error:.0%} "
                    "of that deviation. Call the surrogate itself for values."
                ]
            )
        kept, squares = safe_terms(whole.terms, whole.coefficients), whole.coefficients**2
        if (lost := squares[~kept].sum() / max(squares[1:].sum(), 1e-300)) > _LOST_VARIANCE:
            degree = whole.terms[kept].sum(axis=1).max()
            warn([f"The polynomial of {self.name} stops at degree {degree}, and lacks {lost:.1%} of the variance."])
        return as_polynomial(whole.basis, whole.terms[kept], whole.coefficients[kept])
