"""The pessimistic growth constant, by the energy argument in docs/error-bounds.md."""

import numpy as np

from thermo_fd.model.checks.values import coefficient_range, largest
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.simulation import Simulation


def _gradient_norms(mesh: Mesh, fields: np.ndarray) -> np.ndarray:
    slopes = mesh.shape_gradients(np.full((1, mesh.dimension), 0.5))[0]
    inverses = np.linalg.inv(np.einsum("cad,ar->cdr", mesh.points[mesh.cells], slopes))
    gradients = (np.einsum("cr,crd->cd", field[mesh.cells] @ slopes, inverses) for field in fields)
    return np.sqrt([mesh.volumes @ (gradient**2).sum(axis=1) for gradient in gradients])


def _aggregation_lipschitz(kernel: np.ndarray, peaks: np.ndarray) -> float:
    """The norm of a matrix that bounds ∂R_i/∂u_j entry by entry, for |u_j| ≤ peaks."""
    bound = kernel * peaks[:, None] + np.diag(kernel @ peaks)
    for j in range(len(peaks) - 1):
        bound[j + 1 :, j] += (kernel[j] * peaks)[: len(peaks) - j - 1]
    return float(np.linalg.norm(bound, 2))


def growth_rates(simulation: Simulation, states: np.ndarray) -> np.ndarray:
    """For each state, a λ with d/dt ‖e‖ ≤ λ ‖e‖, where ‖e‖² sums the squared errors of all fields."""
    case, values, species = simulation.case, simulation.case.parameters, simulation.case.species
    K, D = (coefficient_range(case, family, values)[0] for family in "KD")
    T, F, A, B = (largest(case, family, values) for family in "TFAB")
    speed, rate = np.linalg.norm(largest(case, "velocity", values)), largest(case, "rate", values).sum()
    per_capacity = 1 / coefficient_range(case, "capacity", values)[0] if "capacity" in case.coefficients else 0 * A
    smoothing = simulation.mollifier_norm() if T.any() or F.any() else 0.0

    def drift(field: np.ndarray, coefficient: float) -> float:
        return float(np.linalg.norm(simulation.mollified_gradient(field), axis=0).max()) if coefficient else 0.0

    rates = []
    for state in states:
        mobile, peaks = state[1 : 1 + species], np.abs(state[1:]).max(axis=1)
        slopes = _gradient_norms(case.mesh, state[: 1 + species])
        filled = per_capacity @ peaks[species:]
        blocking = np.linalg.norm(A * peaks[:species]) * np.linalg.norm(per_capacity)
        heat = (sum(t * drift(u, t) for t, u in zip(T, mobile, strict=True)) + speed * case.advect_heat) ** 2 / (
            4 * K[0]
        )
        colloids = ((F * drift(state[0], F.max()) + speed) ** 2 / (4 * D)).max() + A.max() * max(0, filled - 1)
        if case.aggregation:
            colloids += rate * _aggregation_lipschitz(case.aggregation.kernel, peaks[:species])
        thermal = smoothing * (np.linalg.norm(T) * slopes[0] + np.linalg.norm(F * slopes[1:])) / 2
        exchange = ((A * max(1, filled - 1) + B).max() + blocking) / 2
        rates.append(
            np.linalg.eigvalsh([[heat, thermal, 0], [thermal, colloids, exchange], [0, exchange, blocking]])[-1]
        )
    return np.array(rates)


def gronwall_logarithms(simulation: Simulation, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The natural logarithm of the constant at each time. The constant itself can overflow."""
    rates = growth_rates(simulation, states)
    integral = np.cumsum(np.maximum(rates[:-1], rates[1:]) * np.diff(times))
    return 0.5 * np.log(states.shape[1]) + np.concatenate([[0], integral])
