"""PETSc solves of one field's linear system, step after step."""

import math
from collections import deque
from collections.abc import Hashable

import numpy as np
from firedrake.petsc import PETSc

from thermo_fd.errors import ComputationError, InputError
from thermo_fd.fem.assembly import Assembler
from thermo_fd.fem.parallel import total
from thermo_fd.fem.petsc_options import DIRECT, Options, configured_ksp, refusal

# Relative to the right-hand side. Tight, so that mass balances close and differences give derivatives.
_TOLERANCE = 1e-11
# A direct solve that leaves more than this share has met a tiny pivot.
_SOUND = 1e-10
_EXTRAPOLATED_FROM = 6
_FACTORISE_UP_TO = {1: np.inf, 2: 40_000, 3: 0}
_RESCUE_UP_TO = {1: np.inf, 2: 300_000, 3: 30_000}
# Stiffness is diagonal over row sum, about 1 + 4 D τ / h². ILU's iteration count grows as its square root.
_DEEP_ILU_ABOVE = 60.0
_MULTIGRID_ABOVE = {2: 1000.0, 3: 150.0}
# A user's options must leave at most this share of the right-hand side, or 100 times their own ksp_rtol.
_LARGEST_TRUE_RESIDUAL = 1e-7


class LinearSolver:
    """Solves on the free vertices and gives zero on the `fixed` ones.

    The right-hand side comes as the ranks' shares. A factorisation is kept while the matrix is
    unchanged, and a preconditioner until the iteration count has grown by a third.
    """

    def __init__(self, assembler: Assembler, name: str, fixed: np.ndarray, options: Options, transpose: bool) -> None:
        self._space, self._name, self._options = assembler.space, name, options
        self._parallel = self._space.comm.size > 1
        rows, columns = (assembler.columns, assembler.rows) if transpose else (assembler.rows, assembler.columns)
        self._diagonal = np.flatnonzero(rows == columns)
        self._fixed = np.flatnonzero(fixed[: self._space.owned])
        self._matrix = PETSc.Mat().create(self._space.comm)
        self._matrix.setSizes([(self._space.owned, None)] * 2)
        self._matrix.setType("aij")
        # PETSc ignores an entry with a negative index, which drops the fixed rows and columns.
        dropped = (fixed[rows] | fixed[columns]) & (rows != columns)
        indices = (np.where(dropped, -1, self._space.rows[k]).astype(PETSc.IntType) for k in (rows, columns))
        self._matrix.setPreallocationCOO(*indices)
        # Never keep a view of these. PETSc caches norms, and skips zeroing a vector that it last saw as zero.
        self._rhs, self._solution, self._residual = (self._space.new_vector() for _ in range(3))
        self._solvers: dict[str, PETSc.KSP] = {}
        self.reset()

    def reset(self) -> None:
        """Forget earlier runs, so that a result does not depend on what was solved before it."""
        self._entries: np.ndarray | None = None
        self._method = ""
        self._histories: dict[Hashable, deque[np.ndarray]] = {}
        self._stale_after = 0.0

    def _choose(self, entries: np.ndarray, constant: bool) -> None:
        whole = self._space.whole
        diagonal, everything = total(self._space.comm, np.array([entries[self._diagonal].sum(), entries.sum()]))
        # PETSc's pivot tolerances are absolute, and entries in SI units can be 1e-17.
        self._scale = 2.0 ** -np.frexp(diagonal / len(whole.points))[1]
        if whole.dimension == 1 or (constant and len(whole.points) <= _FACTORISE_UP_TO[whole.dimension]):
            self._method = "direct"
        elif diagonal > _MULTIGRID_ABOVE[whole.dimension] * everything and len(whole.points) > 2000:
            self._method = "multigrid"
        elif whole.dimension == 2 and diagonal > _DEEP_ILU_ABOVE * everything:
            self._method = "deep ilu"
        else:
            self._method = "ilu"

    def _ksp(self) -> PETSc.KSP:
        if self._method not in self._solvers:
            dimension = self._space.whole.dimension
            self._solvers[self._method] = configured_ksp(self._matrix, self._method, dimension, self._options)
        return self._solvers[self._method]

    def _load(self, entries: np.ndarray, constant: bool) -> None:
        if not self._method:
            self._choose(entries, constant)
        self._matrix.setValuesCOO(entries * self._scale, PETSc.InsertMode.INSERT)
        self._unproven = True

    def __call__(
        self, entries: np.ndarray, row: int, rhs: np.ndarray, constant: bool, sequence: Hashable
    ) -> np.ndarray:
        """Solve with `entries[row]`. `constant` says that the matrix is not expected to change.

        The solves of one `sequence` follow each other in time, so the earlier ones give a first guess.
        """
        if entries is not self._entries:
            if not (constant and self._entries is not None and np.array_equal(entries[row], self._entries[row])):
                self._load(entries[row], constant)
            self._entries = entries
        if self._parallel:
            self._space.ghosts.sum_into(self._rhs, rhs * self._scale)
        else:
            np.multiply(rhs, self._scale, out=self._rhs.array)
        self._rhs.array[self._fixed] = 0
        if self._method in DIRECT and not self._options:
            self._solve()
            if self._unproven and self._method == "direct" and not self._left() <= _SOUND * self._rhs.norm():
                self._method = "pivoting"
                self._solve()
            self._unproven &= not self._rhs.norm()
        else:
            self._iterate(self._histories.setdefault(sequence, deque(maxlen=_EXTRAPOLATED_FROM)))
        return self._space.ghosts.fetch(self._solution) if self._parallel else self._solution.array_r.copy()

    def _iterate(self, history: deque[np.ndarray]) -> None:
        """Solve for the correction to an extrapolated guess, scaled to one so that units do not matter."""
        size = self._rhs.norm(PETSc.NormType.INFINITY)
        if not 1e-290 < size < np.inf:
            self._solution.set(0.0 if size < 1 else np.nan)
            return
        self._rhs.scale(1 / size)
        whole, guess = self._rhs.norm(), np.zeros(self._space.owned)
        if history:
            weights = [(-1) ** k * math.comb(len(history), k + 1) / size for k in range(len(history))]
            extrapolated = self._solution.array = np.dot(weights, history)
            self._matrix.mult(self._solution, self._residual)
            self._residual.aypx(-1, self._rhs)
            if self._residual.norm() < whole:
                guess = extrapolated
                self._residual.copy(self._rhs)
        relative = float(self._options.get("ksp_rtol", _TOLERANCE))
        absolute = float(self._options.get("ksp_atol", 0)) * self._scale / size
        self._ksp().setTolerances(rtol=0.0, atol=max(relative * whole, absolute))
        self._solve()
        if self._options:
            self._require_solved(whole, max(_LARGEST_TRUE_RESIDUAL, 100 * relative))
        history.appendleft((guess + self._solution.array_r) * size)
        self._solution.array = history[0]

    def _left(self) -> float:
        """The size of the true residual, beyond what rounding explains."""
        self._matrix.mult(self._solution, self._residual)
        self._residual.aypx(-1, self._rhs)
        return self._residual.norm() - 1e-14 * self._matrix.norm(PETSc.NormType.INFINITY) * self._solution.norm()

    def _require_solved(self, whole: float, allowed: float) -> None:
        """PETSc reports success for options that solve another system, such as Cholesky on an unsymmetric one."""
        if (left := self._left()) > allowed * whole:
            raise InputError(
                f"solver.petsc: these options do not solve the system for {self._name}: "
                f"they leave {left / whole:.1g} of "
                'the right-hand side. Cholesky and CG need a symmetric matrix, "preonly" needs pc_type = "lu", and '
                "ksp_atol is in the case's own units. Change them, or remove the table."
            )

    def _solve(self) -> None:
        ksp, whole = self._ksp(), self._space.whole
        reusing = self._method not in DIRECT and self._stale_after > 0 and not self._options
        if self._method not in DIRECT:
            ksp.getPC().setReusePreconditioner(reusing)
        try:
            ksp.solve(self._rhs, self._solution)
            reason = ksp.getConvergedReason()
        except PETSc.Error as error:
            if self._options:
                raise refusal(error) from None
            raise ComputationError(f"The linear solve for {self._name} failed in PETSc: {error}") from None
        iterations = ksp.getIterationNumber()
        if reason < 0 or (reusing and iterations > self._stale_after):
            self._stale_after = 0.0
        elif not reusing:
            self._stale_after = 1.3 * iterations + 1
        if reason > 0:
            return
        if not np.isfinite(self._matrix.norm() + self._rhs.norm()):
            self._solution.set(np.nan)  # the time loop reports this as a value that is not finite
        elif reusing:
            self._solve()
        elif self._method != "pivoting" and not self._options and len(whole.points) <= _RESCUE_UP_TO[whole.dimension]:
            self._method = "pivoting"
            self._solve()
        else:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
            raise ComputationError(
                f"The linear solve for {self._name} failed ({names.get(reason, reason)}). "
                "Try a smaller time.step, or other options in [solver.petsc]."
            )
