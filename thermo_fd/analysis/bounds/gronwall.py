"""The pessimistic growth constant, by the energy argument in docs/error-bounds.md."""

from collections.abc import Iterator

import numpy as np

from thermo_fd.model.case import Case, role_of
from thermo_fd.model.checks.walls import water_enters_an_outflow
from thermo_fd.model.evaluation import in_steps, is_uniform, points_of
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.kernels import Aggregation
from thermo_fd.workbench import Workbench

# A vessel has no diffusivity, and no drift that this would divide.
_TINY = 1e-300


def beyond_gronwall(case: Case) -> list[str]:
    """What the case has that the argument does not cover."""
    live = case.live_terms(case.parameters)
    found = {
        "coefficients or data that use the fields": case.families.used_by(
            e for e in case.driving_expressions() if not e.key.startswith("quantities")
        ),
        "further sites or solutes": len(case.families.of_kind("deposit", "solute")) > 1,
        "a solved flow": case.solves_flow,
        "clogging": "deposit_volume" in live,
        "storage by sorption": any(role_of(name) == "sorbed" for name in live),
        "a heat capacity": "heat_capacity" in case.coefficients,
        "an axisymmetric mesh": case.axisymmetric,
        "[medium]": "porosity" in case.coefficients,
        "conservative coupling": case.conservative and bool(live & {"T", "F"}),
        "streamline upwinding": case.stabilised and case.flow in live,
        "breakup": "breakup" in live,
        "water that enters through an outflow wall": water_enters_an_outflow(case),
    }
    return [name for name, present in found.items() if present]


def _gradient_norms(mesh: Mesh, fields: np.ndarray) -> np.ndarray:
    rows, cells = fields.reshape(-1, fields.shape[-1]), np.arange(len(mesh.cells))
    squares = sum(mesh.volumes @ (mesh.sampling(cells, axis.T) @ rows.T) ** 2 for axis in mesh.slopes.T)
    return np.sqrt(squares).reshape(fields.shape[:-1])


def _aggregation_lipschitz(aggregation: Aggregation, peaks: np.ndarray) -> float:
    """The norm of a matrix that bounds ∂R_i/∂u_j entry by entry, for |u_j| ≤ peaks."""
    losing, (target, larger, smaller, weight) = (
        aggregation.kernel * aggregation.classes.leaving,
        aggregation.classes.mergers,
    )
    bound = losing * peaks[:, None] + np.diag(losing @ peaks)
    for own, other in ((larger, smaller), (smaller, larger)):
        np.add.at(bound, (target, own), weight * aggregation.kernel[own, other] * peaks[other])
    return float(np.linalg.norm(bound, 2))


class _Rates:
    """For some steps, a λ with d/dt ‖e‖ ≤ λ ‖e‖, where ‖e‖² sums the squared errors of all fields.

    `states` has the levels at both ends of the steps. Every array here has the step as its first axis.
    """

    def __init__(self, bench: Workbench, times: np.ndarray, steps: np.ndarray, states: np.ndarray) -> None:
        self._bench, self._case, self._times, self._steps = bench, bench.case, times, steps
        self._fields = {name: states[:, rows] for name, rows in bench.case.families.rows.items()}

    def _sizes(self, name: str) -> Iterator[np.ndarray]:
        case, points = self._case, points_of(self._case, name, self._case.parameters)
        for entry in case.coefficients[name]:
            at = points[:1] if is_uniform(case, entry, case.parameters) else points
            yield np.abs(in_steps(case, entry, at, case.parameters, self._times, self._steps))

    def _least(self, name: str) -> np.ndarray:
        return np.column_stack([sizes.min(axis=1) for sizes in self._sizes(name)])

    def _largest(self, name: str) -> np.ndarray:
        return np.column_stack([sizes.max(axis=1) for sizes in self._sizes(name)])

    @staticmethod
    def _per_step(per_level: np.ndarray) -> np.ndarray:
        return np.maximum(per_level[:-1], per_level[1:])

    def _drift(self, family: str, strength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The greatest |∇δf| and the norm of ∇f, for each of the family's fields."""
        fields = self._fields[family]
        if not strength.any():
            return np.zeros((len(self._steps), fields.shape[1])), self._per_step(
                _gradient_norms(self._case.mesh, fields)
            )
        slopes = [[np.linalg.norm(self._bench.mollified_gradient(f), axis=0).max() for f in level] for level in fields]
        return self._per_step(np.array(slopes)), self._per_step(_gradient_norms(self._case.mesh, fields))

    def __call__(self) -> np.ndarray:
        case, norm = self._case, np.linalg.norm
        K, D = self._least("K")[:, 0], np.maximum(self._least("D"), _TINY)
        T, F, A, B = map(self._largest, "TFAB")
        speed = norm(self._largest("velocity"), axis=1)
        u, v = (self._per_step(np.abs(self._fields[name]).max(axis=2)) for name in "uv")
        (u_drift, u_slopes), (theta_drift, theta_slope) = self._drift("u", T), self._drift("theta", F)
        per_capacity = 1 / self._least("capacity") if "capacity" in case.coefficients else 0 * A
        excess, blocking = (per_capacity * v).sum(axis=1) - 1, norm(A * u, axis=1) * norm(per_capacity, axis=1)
        smoothing = self._bench.mollifier_norm() if T.any() or F.any() else 0.0
        matrix = np.zeros((len(self._steps), 3, 3))
        matrix[:, 0, 0] = ((T * u_drift).sum(axis=1) + speed * case.advect_heat) ** 2 / (4 * K)
        matrix[:, 1, 1] = ((F * theta_drift + speed[:, None]) ** 2 / (4 * D)).max(axis=1) + A.max(axis=1) * np.maximum(
            excess, 0
        )
        if case.aggregation:
            matrix[:, 1, 1] += self._largest("rate")[:, 0] * [_aggregation_lipschitz(case.aggregation, p) for p in u]
        matrix[:, 1, 0] = smoothing * (norm(T, axis=1) * theta_slope[:, 0] + norm(F * u_slopes, axis=1)) / 2
        matrix[:, 2, 1] = ((A * np.maximum(excess, 1)[:, None] + B).max(axis=1) + blocking) / 2
        matrix[:, 2, 2] = blocking
        return np.linalg.eigvalsh(matrix)[:, -1]


def gronwall_logarithms(bench: Workbench) -> np.ndarray:
    """The natural logarithm of the constant at every time level. The constant itself can overflow."""
    times, rates = bench.time_grid().times, []
    for stretch in bench.march():
        steps = np.arange(stretch.step - len(stretch.rows) + 2, stretch.step)
        if len(steps):
            rates.append(_Rates(bench, times, steps, bench.whole_states(stretch.state, slice(1, None)))())
    integral = np.cumsum(np.concatenate(rates) * np.diff(times))
    return 0.5 * np.log(len(bench.case.families.fields)) + np.concatenate([[0], integral])
