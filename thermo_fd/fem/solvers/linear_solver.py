"""PETSc solves of one field's linear system, step after step."""

import math
from collections.abc import Hashable
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.linalg.blas import daxpy

from thermo_fd.errors import ComputationError, InputError
from thermo_fd.fem.parallel import total
from thermo_fd.fem.solvers.guess import History
from thermo_fd.fem.solvers.petsc_options import DIRECT, Options, configured_ksp, refusal
from thermo_fd.fem.solvers.workspace import LARGE_MESH, Workspace

# Relative to the right-hand side. Tight, so that mass balances close and differences give derivatives.
_TOLERANCE = 1e-11
# A direct solve that leaves more than this share has met a tiny pivot.
_SOUND = 1e-10
# Where it must iterate at all, it goes this much further. The next few guesses are then good enough.
_OVERSOLVED = 0.3
# With no mass term, the flux through a tight layer is as small beside the right-hand side as its entries are.
# So past this contrast, a second pass tightens the tolerance in proportion, down to rounding.
_HARMLESS_CONTRAST = 300.0
_ROUNDING = 1e-16
# While the preconditioner alone cuts the residual to this share, GMRES would gain little.
_QUICK_FALL = 0.3
# A correction that is stretched further overshoots on rough errors by more than _QUICK_FALL.
_MOST_STRETCH = 1.25
# Between these, a sum of squares neither underflows nor overflows. Under the last, a right-hand side counts as zero.
_SAFE_SIZES = 1e-120, 1e120
_SMALLEST = 1e-290
# Entries within this power of two from one need no scaling.
_HARMLESS_EXPONENT = 14
_FACTORISE_UP_TO = {1: np.inf, 2: 40_000, 3: 0}
_RESCUE_UP_TO = {1: np.inf, 2: 300_000, 3: 30_000}
# Stiffness is diagonal over row sum, about 1 + 4 D τ / h². ILU's iteration count grows as its square root.
_DEEP_ILU_ABOVE = 20.0
_DEEP_ILUS = ("ilu2", "ilu3", "ilu5")
_VERY_STIFF_ABOVE = 250.0
_MULTIGRID_ABOVE = {2: 1000.0, 3: 150.0}
# A user's options must leave at most this share of the right-hand side, or 100 times their own ksp_rtol.
_LARGEST_TRUE_RESIDUAL = 1e-7


class LinearSolver:
    """Solves on the free vertices and gives zero on the `fixed` ones.

    The right-hand side comes as the ranks' shares. A factorisation is kept while the matrix is
    unchanged, and a preconditioner until the iteration count has grown by a third.
    """

    def __init__(self, workspace: Workspace, name: str, fixed: np.ndarray, options: Options, transpose: bool) -> None:
        self._workspace, self._assembler, self._space = workspace, workspace.assembler, workspace.assembler.space
        self._name, self._options, self._transpose = name, options, transpose
        self._free, self._dropped = 1.0 * ~fixed, workspace.beside(fixed)
        self._parallel, self._tolerance = self._space.comm.size > 1, float(options.get("ksp_rtol", _TOLERANCE))
        self._rhs, self._solution, self._residual = workspace.vectors
        self._share = np.empty(len(fixed) * self._parallel)
        self._solvers: dict[str, PETSc.KSP] = {}
        self._was_constant = False
        self.reset()

    def reset(self) -> None:
        """Forget earlier runs, so that a result does not depend on what was solved before it."""
        self._method, self._loaded = "", np.empty(0)
        self._histories: dict[Hashable, History] = {}
        self._stale_after, self._is_nearly_exact, self._stretch = 0.0, False, 1.0

    def _choose(self, entries: np.ndarray, constant: bool) -> None:
        whole, self._was_constant = self._space.whole, constant
        self._stale_after, self._is_nearly_exact = 0.0, False
        diagonal, everything = total(
            self._space.comm, np.array([entries[self._workspace.diagonal].sum(), entries.sum()])
        )
        # PETSc's pivot tolerances are absolute, and entries in SI units can be 1e-17.
        exponent = np.frexp(diagonal / len(whole.points))[1]
        self._scale = 2.0**-exponent if abs(exponent) > _HARMLESS_EXPONENT else 1.0
        self._polished = self._tolerance
        if abs(everything) < 1e-9 * diagonal and not self._options:
            own = entries[self._workspace.diagonal]
            most, least = total(self._space.comm, np.array([own.max(initial=0), -own.min(initial=np.inf)]), MPI.MAX)
            self._polished = max(_ROUNDING, self._tolerance * min(1, -_HARMLESS_CONTRAST * least / most))
        if whole.dimension == 1 or (constant and len(whole.points) <= _FACTORISE_UP_TO[whole.dimension]):
            self._method = "direct"
        elif diagonal > _MULTIGRID_ABOVE[whole.dimension] * everything and len(whole.points) > 2000:
            can_factorise = len(whole.points) <= _FACTORISE_UP_TO[whole.dimension] and not self._parallel
            self._method = "kept lu" if can_factorise else "multigrid"
        elif whole.dimension == 2 and diagonal > _DEEP_ILU_ABOVE * everything:
            self._method = "ilu5"
            if len(whole.points) > LARGE_MESH:
                self._method = "ilu3" if diagonal > _VERY_STIFF_ABOVE * everything else "ilu2"
        else:
            self._method = "ilu"

    @property
    def _shares(self) -> bool:
        """A factorisation that only preconditions needs its matrix only while it is made."""
        return self._method.startswith(("ilu", "kept")) and not self._options

    @cached_property
    def _own_matrix(self) -> PETSc.Mat:
        return self._workspace.matrix.duplicate()

    @property
    def _matrix(self) -> PETSc.Mat:
        return self._workspace.matrix if self._shares else self._own_matrix

    def _own_ksp(self) -> PETSc.KSP:
        if self._method not in self._solvers:
            dimension = self._space.whole.dimension
            self._solvers[self._method] = configured_ksp(self._matrix, self._method, dimension, self._options)
        return self._solvers[self._method]

    def _ksp(self) -> PETSc.KSP:
        if not self._shares:
            return self._own_ksp()
        self._workspace.krylov.setPC(self._own_ksp().getPC())
        return self._workspace.krylov

    def _load(self, entries: np.ndarray, constant: bool) -> None:
        self._entries = entries
        # Compiled steps write each matrix over the last, so it takes a copy to see that one is unchanged.
        if not (constant and np.array_equal(entries, self._loaded)):
            values = (entries[self._assembler.mirror] if self._transpose else entries) * self._scale
            values[self._dropped] = 0
            self._matrix.setValuesCOO(values, PETSc.InsertMode.INSERT)
            self._unproven, self._loaded = True, entries.copy() if constant and not self._shares else np.empty(0)

    def _put(self, share: np.ndarray) -> None:
        """The right-hand side for PETSc."""
        if self._parallel:
            self._space.ghosts.sum_into(self._rhs, share)
        else:
            self._rhs.array = share

    def _as_its_owners_have_it(self, guess: np.ndarray) -> np.ndarray:
        """The ranks round differently, and each extrapolation would widen the gap between their copies of a vertex."""
        if not self._parallel:
            return guess
        self._solution.array = guess[: self._solution.getLocalSize()]
        return self._fetched()

    def _fetched(self) -> np.ndarray:
        return self._space.ghosts.fetch(self._solution) if self._parallel else self._solution.array_r

    def __call__(self, entries: np.ndarray, rhs: np.ndarray, constant: bool, sequence: Hashable) -> np.ndarray:
        """`constant` says that the matrix is not expected to change. The result is valid until the next call.

        The solves of one `sequence` follow each other in time, so the earlier ones give a first guess.
        """
        if not self._method or self._was_constant > constant:
            self._choose(entries, constant)
        if self._method in DIRECT and not self._options:
            return self._directly(entries, rhs, constant)
        if sequence not in self._histories:
            self._histories[sequence] = History(self._assembler, self._free, self._transpose)
        history, (entries, rhs) = self._histories[sequence], map(np.ascontiguousarray, (entries, rhs))
        left, whole = self._norms(history, solution := self._as_its_owners_have_it(history.guess(entries, rhs)))
        if not _SAFE_SIZES[0] < whole < _SAFE_SIZES[1]:
            return self._rescaled(entries, rhs * self._free, constant, sequence)
        if not left < whole:
            solution[:] = 0
            left, _ = self._norms(history, solution)
        while left > self._tolerance * whole and self._is_nearly_exact:
            last, left = left, self._relaxed(history, solution, left)
            self._is_nearly_exact = left < max(_QUICK_FALL * last, self._tolerance * whole)
        if not left <= self._tolerance * whole:
            self._load(entries, constant)
            solution += self._correction(left / whole, whole, self._tolerance)
        if self._polished < self._tolerance and (left := self._norms(history, solution)[0]) > self._polished * whole:
            self._load(entries, constant)
            solution += self._correction(left / whole, whole, self._polished)
        history.add(solution, self._share if self._parallel else self._rhs.array_r)
        return solution

    def _norms(self, history: History, solution: np.ndarray) -> tuple[float, float]:
        """Of the residual, which becomes PETSc's right-hand side, and of the true right-hand side."""
        squares = history.judge(solution, self._share if self._parallel else self._rhs.array)
        if self._parallel:  # the shares of a residual cancel, so they are summed first
            self._put(self._share)
            squares[0] = np.dot(self._rhs.array_r, self._rhs.array_r)
            squares = total(self._space.comm, squares)
        return math.sqrt(squares[0]), math.sqrt(squares[1])

    def _relaxed(self, history: History, solution: np.ndarray, before: float) -> float:
        """Improves the solution in place, and gives the size of its residual.

        A good preconditioner is a solver by itself, and PETSc then needs no copy of the new matrix. A deep ILU falls
        short only on smooth errors, so its correction is stretched by what would have been best the last time.
        """
        preconditioner = self._own_ksp().getPC()
        preconditioner.setReusePreconditioner(True)
        preconditioner.apply(self._rhs, self._solution)
        daxpy(self._fetched(), solution, a=self._scale * self._stretch)
        if self._method not in _DEEP_ILUS:
            return self._norms(history, solution)[0]
        self._rhs.copy(self._residual)
        after = self._norms(history, solution)[0]
        kept = self._rhs.dot(self._residual) / before**2
        if (removed := 1 - 2 * kept + (after / before) ** 2) > 0:
            self._stretch = min(max(1.0, self._stretch * (1 - kept) / removed), _MOST_STRETCH)
        return after

    def _directly(self, entries: np.ndarray, rhs: np.ndarray, constant: bool) -> np.ndarray:
        self._load(entries, constant)
        self._put(rhs * self._free * self._scale)
        self._solve()
        if self._unproven and self._method == "direct" and not self._left() <= _SOUND * self._rhs.norm():
            self._method = "pivoting"
            self._solve()
        self._unproven = self._unproven and not self._rhs.norm()
        return self._fetched()

    def _rescaled(self, entries: np.ndarray, rhs: np.ndarray, constant: bool, sequence: Hashable) -> np.ndarray:
        """For a right-hand side that is zero, not finite, or too far from one to be squared."""
        size = total(
            self._space.comm, np.array([np.nan_to_num(np.abs(rhs), nan=np.inf, posinf=np.inf).max()]), MPI.MAX
        )[0]
        if not _SMALLEST < size < np.inf:
            return np.full(len(rhs), 0.0 if size < 1 else np.nan)
        return self(entries, rhs / size, constant, sequence) * size

    def _correction(self, share: float, whole: float, tolerance: float) -> np.ndarray:
        """PETSc is given the residual as its `share` of the `whole` right-hand side, so that units do not matter."""
        self._rhs.scale(1 / whole)
        wanted = tolerance * (1 if self._options else _OVERSOLVED)
        # Relative, since a user's method may measure the preconditioned residual, which has other units.
        relative = wanted / share if share > wanted else 0.0  # the share is NaN once a run has blown up
        self._ksp().setTolerances(rtol=relative, atol=float(self._options.get("ksp_atol", 0)) / whole)
        self._solve()
        if self._options:
            self._require_solved(max(_LARGEST_TRUE_RESIDUAL, 100 * self._tolerance))
        fall = self._ksp().getResidualNorm() / share
        self._is_nearly_exact = not self._options and fall < (_QUICK_FALL / 2) ** self._ksp().getIterationNumber()
        self._solution.scale(whole * self._scale)
        return self._fetched()

    def _left(self) -> float:
        """The size of the true residual, beyond what rounding explains."""
        self._matrix.mult(self._solution, self._residual)
        self._residual.aypx(-1, self._rhs)
        return self._residual.norm() - 1e-14 * self._matrix.norm(PETSc.NormType.INFINITY) * self._solution.norm()

    def _is_finite(self) -> bool:
        return bool(np.isfinite(self._matrix.norm() + self._rhs.norm()))

    def _require_solved(self, allowed: float) -> None:
        """PETSc reports success for options that solve another system, such as Cholesky on an unsymmetric one."""
        if (left := self._left()) > allowed:
            raise InputError(
                f"solver.petsc: these options do not solve the system for {self._name}: "
                f"they leave {left:.1g} of "
                'the right-hand side. Cholesky and CG need a symmetric matrix, "preonly" needs pc_type = "lu", and '
                "ksp_atol is in the case's own units. Change them, or remove the table."
            )

    def _solve(self) -> None:
        ksp, whole = self._ksp(), self._space.whole
        reusing = self._method not in DIRECT and self._stale_after > 0 and not self._options
        if self._method == "pivoting" and not self._is_finite():  # MUMPS would raise, and leave the vectors locked
            self._solution.set(np.nan)
            return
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
        if not self._is_finite():
            self._solution.set(np.nan)  # the time loop reports this as a value that is not finite
        elif reusing:
            self._solve()
        elif self._method != "pivoting" and not self._options and len(whole.points) <= _RESCUE_UP_TO[whole.dimension]:
            self._method = "pivoting"
            self._load(self._entries, False)
            self._solve()
        else:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
            raise ComputationError(
                f"The linear solve for {self._name} failed ({names.get(reason, reason)}). "
                "Try a smaller time.step, or other options in [solver.petsc]."
            )
