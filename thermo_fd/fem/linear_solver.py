"""PETSc solves of one field's linear system, step after step."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from thermo_fd.errors import ComputationError, InputError
from thermo_fd.fem.assembly import Assembler
from thermo_fd.fem.parallel import total

# Relative to the first residual. An extrapolated guess has already gained about four digits.
_TOLERANCE, _TOLERANCE_WITH_GUESS = 1e-10, 1e-8
_FACTORISE_UP_TO = {1: np.inf, 2: 40_000, 3: 0}
_RESCUE_UP_TO = {1: 0, 2: 300_000, 3: 30_000}
# Diagonal over row sum, about 1 + 4 D τ / h². ILU's iteration count grows as its square root.
_MULTIGRID_ABOVE = 20.0
_STALE_AFTER_ITERATIONS = 30
_prefixes = (f"thermo_fd_{number}_" for number in itertools.count())

Options = Mapping[str, str | float | bool]


def _direct(parallel: bool) -> Options:
    return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps" if parallel else "petsc"}


_KRYLOV: Options = {"ksp_type": "bcgs", "ksp_pc_side": "right", "ksp_max_it": 500}
_MULTIGRID: Options = {
    "ksp_type": "gmres",
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 0,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


class LinearSolver:
    """Solves on the free vertices and gives zero on the `fixed` ones.

    The right-hand side comes as the ranks' shares. A factorisation is kept while the matrix is
    unchanged, and a multigrid hierarchy until it goes stale or `reset` is called.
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
        self._rhs, self._solution, self._work = (self._space.new_vector() for _ in range(3))
        self._rhs_values, self._solution_values = self._rhs.array, self._solution.array
        self._solvers: dict[str, Any] = {}
        self.reset()

    def reset(self) -> None:
        """Forget earlier runs, so that a result does not depend on what was solved before it."""
        self._entries: np.ndarray | None = None
        self._method = ""
        self._stale = True

    def _choose(self, entries: np.ndarray, constant: bool) -> None:
        whole = self._space.whole
        diagonal, everything = total(self._space.comm, np.array([entries[self._diagonal].sum(), entries.sum()]))
        # PETSc's pivot tolerances are absolute, and entries in SI units can be 1e-17.
        self._scale = 2.0 ** -np.frexp(diagonal / len(whole.points))[1]
        if whole.dimension == 1 or (constant and len(whole.points) <= _FACTORISE_UP_TO[whole.dimension]):
            self._method = "direct"
        else:
            self._method = "multigrid" if diagonal > _MULTIGRID_ABOVE * everything and len(whole.points) > 2000 else "ilu"

    def _ksp(self) -> Any:
        if self._method not in self._solvers:
            ilu: Options = {"pc_type": "bjacobi" if self._parallel else "ilu"}
            defaults = {"direct": _direct(self._parallel), "ilu": {**_KRYLOV, **ilu}}.get(
                self._method, {**_KRYLOV, **_MULTIGRID}
            )
            if {"ksp_type", "pc_type"} & set(self._options):
                chosen = str(self._options.get("pc_type"))
                exact = self._options.get("ksp_type") == "preonly" or chosen in ("lu", "cholesky")
                defaults = _direct(self._parallel) if exact else {"ksp_type": "gmres", **ilu}
            ksp = PETSc.KSP().create(self._space.comm)
            ksp.setOptionsPrefix(next(_prefixes))
            database = PETSc.Options(ksp.getOptionsPrefix())
            for key, value in {**defaults, **self._options}.items():
                database[key] = value
                if key not in self._options:
                    database.hasName(key)  # marks it as used, or PETSc would list it at exit
            ksp.setOperators(self._matrix)
            try:
                ksp.setFromOptions()
            except PETSc.Error as error:
                cause = " ".join(line.split("]", 1)[-1].strip() for line in str(error).splitlines()[-2:])
                raise InputError(f"solver.petsc: PETSc refused these options. {cause}") from None
            self._solvers[self._method] = ksp
        return self._solvers[self._method]

    def _load(self, entries: np.ndarray, constant: bool) -> None:
        if not self._method:
            self._choose(entries, constant)
        self._matrix.setValuesCOO(entries * self._scale, PETSc.InsertMode.INSERT)

    def __call__(
        self, entries: np.ndarray, row: int, rhs: np.ndarray, guess: np.ndarray | None, constant: bool
    ) -> np.ndarray:
        """Solve with `entries[row]`. `constant` says that the matrix is not expected to change."""
        if entries is not self._entries:
            if not (constant and self._entries is not None and np.array_equal(entries[row], self._entries[row])):
                self._load(entries[row], constant)
            self._entries = entries
        if self._parallel:
            self._space.ghosts.sum_into(self._rhs, rhs * self._scale)
        else:
            np.multiply(rhs, self._scale, out=self._rhs_values)
        self._rhs_values[self._fixed] = 0
        if self._method == "direct" and not self._options:
            self._solve()
        else:
            self._iterate(guess)
        return self._space.ghosts.fetch(self._solution) if self._parallel else self._solution_values.copy()

    def _iterate(self, guess: np.ndarray | None) -> None:
        """Solve for the correction to the guess, scaled to one so that neither units nor offsets matter."""
        if guess is not None:
            with self._work as start:
                start[:] = guess[: self._space.owned]
                start[self._fixed] = 0
            self._matrix.mult(self._work, self._solution)
            self._rhs.axpy(-1, self._solution)
        self._rhs.stateIncrease()
        size = self._rhs.norm(PETSc.NormType.INFINITY)
        if 1e-290 < size < np.inf:
            self._rhs.scale(1 / size)
            if "ksp_rtol" not in self._options:
                self._ksp().setTolerances(rtol=_TOLERANCE if guess is None else _TOLERANCE_WITH_GUESS)
            self._solve()
            self._solution.scale(size)
        else:
            self._solution.set(0.0 if size < 1 else np.nan)
        if guess is not None:
            self._solution.axpy(1, self._work)

    def _solve(self) -> None:
        ksp, whole = self._ksp(), self._space.whole
        reusing = self._method == "multigrid" and not self._stale and "pc_type" not in self._options
        if self._method == "multigrid":
            ksp.getPC().setReusePreconditioner(reusing)
        self._rhs.stateIncrease()
        try:
            ksp.solve(self._rhs, self._solution)
            reason = ksp.getConvergedReason()
        except PETSc.Error as error:
            raise ComputationError(f"The linear solve for {self._name} failed in PETSc: {error}") from None
        self._stale = reason < 0 or ksp.getIterationNumber() > _STALE_AFTER_ITERATIONS
        if reason > 0:
            return
        if not np.isfinite(self._matrix.norm() + self._rhs.norm()):
            self._solution.set(np.nan)  # the time loop reports this as a value that is not finite
        elif reusing:
            self._solve()
        elif self._method != "direct" and not self._options and len(whole.points) <= _RESCUE_UP_TO[whole.dimension]:
            self._method = "direct"
            self._solve()
        else:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
            raise ComputationError(
                f"The linear solve for {self._name} failed ({names.get(reason, reason)}). "
                "Try a smaller time.step, or other options in [solver.petsc]."
            )
