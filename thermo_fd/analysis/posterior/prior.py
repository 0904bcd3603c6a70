"""The prior, in the scaled variables. It is flat within the bounds, unless a parameter has a prior of its own."""

from collections.abc import Sequence

import numpy as np
from scipy import integrate, special

from thermo_fd.analysis.estimation.variables import Variable
from thermo_fd.analysis.uncertainty.marginals import Marginal
from thermo_fd.errors import InputError

# A parameter's own prior is a table, with this many nodes spread evenly and as many at its quantiles.
_NODES = 2000
# Those quantiles go as far as this many deviations of a normal distribution.
_FAR_TAIL = 6.0


class _Table:
    """One variable's density, with a logarithm that is linear between the nodes."""

    def __init__(self, nodes: np.ndarray, log_densities: np.ndarray) -> None:
        self.nodes = nodes
        sums = integrate.cumulative_trapezoid(np.exp(log_densities - log_densities.max()), nodes, initial=0)
        self._shares, self._log_densities = sums / sums[-1], log_densities - log_densities.max() - np.log(sums[-1])

    def log_density(self, z: np.ndarray) -> np.ndarray:
        return np.interp(z, self.nodes, self._log_densities, -np.inf, -np.inf)

    def quantile(self, share: np.ndarray) -> np.ndarray:
        return np.interp(share, self._shares, self.nodes)


def _own_table(variable: Variable, low: float, high: float) -> _Table:
    unknown, key = variable.unknown, f"estimate.parameters.{variable.parameter}.prior"
    assert unknown.prior is not None
    marginal = Marginal.of(key, unknown.prior)
    values = marginal.value(marginal.germ.inv(special.ndtr(np.linspace(-_FAR_TAIL, _FAR_TAIL, _NODES))))
    quantiles = [variable.scaled(value) for value in values if unknown.lower < value < unknown.upper]
    nodes = np.union1d(quantiles, np.linspace(min([low, *quantiles]), max([high, *quantiles]), _NODES))
    values = variable.value(np.broadcast_to(nodes[:, None], (len(nodes), variable.entries.stop)))[:, 0]
    found = marginal.log_density(values) + (np.log(values) if unknown.lower > 0 else 0)
    if (possible := np.isfinite(found)).sum() < 2:
        raise InputError(f"{key}: it allows no value between min and max.")
    within = slice(possible.argmax(), len(nodes) - possible[::-1].argmax())
    return _Table(nodes[within], np.where(possible, found, found[possible].min() - 1e3)[within])


class Prior:
    """`box` has the bounds, and stand-ins for those that were left out. `lower` and `upper` end what is allowed."""

    def __init__(self, variables: Sequence[Variable], box: np.ndarray) -> None:
        self._tables = [
            _own_table(variable, *ends) if variable.unknown.prior else _Table(ends, np.zeros(2))
            for variable, ends in zip(variables, box.T, strict=True)
        ]
        self.flat = np.array([variable.unknown.prior is None for variable in variables])
        self.lower, self.upper = np.transpose([table.nodes[[0, -1]] for table in self._tables])
        self.spreads = np.array([np.ptp(table.quantile(np.array([0.16, 0.84]))) / 2 for table in self._tables])

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.sum([table.log_density(z) for table, z in zip(self._tables, points.T, strict=True)], axis=0)

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.column_stack([table.quantile(rng.random(count)) for table in self._tables])
