"""The entries of the search's vector: the numbers first, and then each field at every vertex."""

from collections.abc import Sequence
from typing import Any

import chaospy
import numpy as np

from thermo_fd.analysis.estimation.variables import Variable
from thermo_fd.analysis.inversion.priors import Priors, interpolation
from thermo_fd.analysis.uncertainty.marginals import Marginal
from thermo_fd.errors import InputError
from thermo_fd.model.case import Case

# A germ with no bound of its own goes this many deviations, past which its quantiles are lost in rounding.
_FAR_TAIL = 7.0


class FieldVariable(Variable):
    """Its entries are the field at the vertices of the case's mesh, or the logarithm of that."""

    def __init__(self, name: str, case: Case, first: int) -> None:
        super().__init__(name, case.settings.estimate.unknowns[name], case, first)
        self._mesh, self.size = case.mesh, len(case.mesh.points)
        self.entries, self.axes = slice(first, first + self.size), list(case.mesh.points.T)
        self._logarithmic = self.unknown.lower == 0

    def scaled(self, value: float) -> float:
        with np.errstate(divide="ignore"):
            return float(np.log(value)) if self._logarithmic else value

    @np.errstate(over="ignore")
    def value(self, z: np.ndarray) -> np.ndarray:
        return np.exp(z[..., self.entries]) if self._logarithmic else z[..., self.entries]

    def slope(self, z: np.ndarray) -> np.ndarray:
        return self.value(z) if self._logarithmic else np.ones(self.size)

    def shapes(self, points: np.ndarray) -> Any:
        return interpolation(self._mesh, points)

    def roughness(self) -> np.ndarray:
        return np.zeros((0, self.size))


class NumberWithPrior(Variable):
    """Its entry is the prior's germ, which is flat between its ends or else standard normal."""

    def __init__(self, plain: Variable) -> None:
        vars(self).update(vars(plain))
        assert self.unknown.prior is not None
        key = f"estimate.parameters.{self.name}.prior"
        self._marginal = Marginal.of(key, prior := self.unknown.prior)
        if prior.kind == "beta":
            shape = (prior.arguments[name] for name in ("alpha", "beta", "min", "max"))
            self._marginal = Marginal(chaospy.Normal(0, 1), given=chaospy.Beta(*shape))
        germ = self._marginal.germ
        self.is_flat, self._ends = isinstance(germ, chaospy.Uniform), (germ.lower.item(), germ.upper.item())
        if isinstance(germ, chaospy.Normal):
            self._ends = (-np.inf, np.inf) if self._marginal.given is None else (-_FAR_TAIL, _FAR_TAIL)
        if not self.scaled(self.unknown.lower) < self.scaled(self.unknown.upper):
            raise InputError(f"{key}: it allows no value between min and max.")

    def scaled(self, value: float) -> float:
        germ = value if np.isinf(value) else self._marginal.germ_of(value)
        return float(np.clip(-np.inf if np.isnan(germ) else germ, *self._ends))

    def value(self, z: np.ndarray) -> np.ndarray:
        return self._marginal.value(z[..., self.entries])

    def slope(self, z: np.ndarray) -> np.ndarray:
        return self._marginal.slope(z[self.entries]) * np.ones(1)


class Unknowns:
    """A number has the prior exp(−precision z² / 2) between its bounds. With none of its own, that is flat."""

    def __init__(self, case: Case, numbers: Sequence[Variable]) -> None:
        given = case.settings.estimate.unknowns
        self.priors = Priors({n: u.prior for n, u in given.items() if u.prior and u.is_gaussian_field}, case.mesh)
        self.numbers = [NumberWithPrior(v) if v.unknown.prior else v for v in numbers]
        self.count, vertices = len(numbers), len(case.mesh.points)
        self.fields = [FieldVariable(n, case, self.count + k * vertices) for k, n in enumerate(self.priors.fields)]
        self.precision = np.array([float(isinstance(v, NumberWithPrior) and not v.is_flat) for v in self.numbers])
        self.lower = np.array([v.scaled(v.unknown.lower) for v in self.numbers])
        self.upper = np.array([v.scaled(v.unknown.upper) for v in self.numbers])
        self.start = np.array([v.scaled(v.start) for v in self.numbers])
        self.start = np.clip(np.where(self.precision > 0, 0.0, self.start), self.lower, self.upper)
        is_logarithm = [v.unknown.lower > 0 or isinstance(v, NumberWithPrior) for v in self.numbers]
        logarithms = [field.logarithmic for field in self.priors.fields.values()]
        self.is_pure_number = np.concatenate([is_logarithm, np.repeat(logarithms, vertices)]).astype(bool)

    @property
    def variables(self) -> list[Variable]:
        return [*self.numbers, *self.fields]

    def side(self, z: np.ndarray) -> np.ndarray:
        """For each number, 1 or -1 where it sits on a bound."""
        return 1 * (z[: self.count] >= self.upper) - (z[: self.count] <= self.lower)

    def values_of_numbers(self, z: np.ndarray) -> np.ndarray:
        """In the parameters' own units, along the last axis."""
        return np.concatenate([z[..., :0], *(variable.value(z) for variable in self.numbers)], axis=-1)
