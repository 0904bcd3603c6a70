"""A list of terms turned into linear systems, one per row, and their solution as a differentiable operation."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from thermo_fd.arrays.derivatives import split_affine
from thermo_fd.arrays.graph import UNIFORM, ZERO, Expr, Shape, Symbol, ancestors, expand, is_zero, shape_of
from thermo_fd.arrays.kernels import Routine
from thermo_fd.fem.solvers.banded import Band
from thermo_fd.fem.solvers.linear_solver import LinearSolver
from thermo_fd.fem.solvers.petsc_options import Options
from thermo_fd.fem.solvers.workspace import Workspace
from thermo_fd.fem.terms import Term


class SolverBank:
    """The solvers of a family of fields, made when first needed. `fixed` marks each row's Dirichlet vertices."""

    def __init__(
        self, workspace: Workspace, band: Band, names: Sequence[str], fixed: np.ndarray, options: Options
    ) -> None:
        self._band, self.is_banded = band, band.is_narrow and not options
        self.assembler, self.names, self.fixed = workspace.assembler, names, fixed
        self._workspace, self._options = workspace, options
        self._solvers: dict[tuple[int, bool], LinearSolver] = {}

    def solver(self, row: int, transpose: bool) -> LinearSolver:
        key = row, transpose
        if key not in self._solvers:
            name = f"the adjoint of {self.names[row]}" if transpose else self.names[row]
            self._solvers[key] = LinearSolver(self._workspace, name, self.fixed[row], self._options, transpose)
        return self._solvers[key]

    @cached_property
    def _banded_tables(self) -> list[list[np.ndarray]]:
        return self._band.tables(self.fixed)

    def banded_tables(self, transpose: bool) -> list[np.ndarray]:
        return self._banded_tables[transpose]

    def reset(self) -> None:
        for solver in self._solvers.values():
            solver.reset()


@dataclass(frozen=True, eq=False)
class _Solve:
    """x = A⁻¹ b. Each use in a step is an object of its own, so that its solutions form a smooth sequence."""

    bank: SolverBank
    constant: bool
    transpose: bool = False
    costly = True

    def __call__(self, entries: Expr, rhs: Expr) -> Expr:
        assembler, rows = self.bank.assembler, len(self.bank.names)
        fields = Shape(rows, assembler.space.vertices.columns)
        inputs = [expand(entries, Shape(rows, assembler.entries)), expand(rhs, fields)]
        return ZERO if is_zero(rhs) else Symbol(fields, self, inputs)

    @cached_property
    def function(self) -> Callable[..., np.ndarray]:
        if not self.bank.is_banded:
            return self._with_petsc
        tables = partial(self.bank.banded_tables, self.transpose)
        return Routine(self._with_petsc, "banded_solve", tables, may_decline=True)

    def _with_petsc(self, entries: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        result = np.empty(rhs.shape)
        for row in range(len(rhs)):
            result[row] = self.bank.solver(row, self.transpose)(entries[row], rhs[row], self.constant, self)
        return result

    def tangent(self, result: Symbol, directions: Sequence[Expr]) -> Expr:
        change = directions[1] - self.bank.assembler.product(directions[0], result, self.transpose)
        return replace(self)(result.inputs[0], change)

    def adjoint(self, result: Symbol, seed: Expr, index: int) -> Expr:
        # Both inputs need the same solve, so it is remembered on the result.
        if seed not in result.memo:
            result.memo[seed] = replace(self, transpose=not self.transpose)(result.inputs[0], seed)
        multiplier = result.memo[seed]
        if index == 1:
            return multiplier
        left, right = (result, -multiplier) if self.transpose else (-multiplier, result)
        return self.bank.assembler.outer(left, right, len(self.bank.names))


class Equation:
    """Σ terms = 0, as entries × unknown = rhs. `varying` holds the symbols that change from step to step."""

    def __init__(self, terms: Sequence[Term], unknown: Symbol, bank: SolverBank, varying: Sequence[Symbol]) -> None:
        self._bank, self._varying = bank, set(varying)
        assembler = bank.assembler
        self.matrices: dict[Term, tuple[Expr, Expr]] = {}
        assembled: dict[Hashable, Expr] = {}
        operands: dict[tuple[Expr, Expr], Expr] = {}
        for term in terms:
            if is_zero(term.operand) or is_zero(term.scale):
                continue
            scale, coefficient = term.scale, term.coefficient
            if shape_of(scale).columns is not UNIFORM:
                scale, coefficient = 1.0, [scale * component for component in coefficient]
            # Terms with the same matrix are applied together, to the sum of their operands.
            key = term.form, term.wall, tuple(coefficient) if isinstance(coefficient, Sequence) else coefficient
            if key not in assembled:
                assembled[key] = assembler.entries_of(term.form, coefficient, term.wall)
            if not is_zero(entries := assembled[key]):
                self.matrices[term] = scale, entries
                operands[scale, entries] = operands.get((scale, entries), ZERO) + term.operand
        steady, unsteady, self.rhs = ZERO, ZERO, ZERO
        for (scale, entries), operand in operands.items():
            slope, offset = split_affine(operand, unknown)
            part = scale * (slope if shape_of(slope).columns is UNIFORM else assembler.at_columns(slope)) * entries
            # Summed apart, so that the steady part is computed once per run.
            if self._varying.isdisjoint(ancestors([part])):
                steady += part
            else:
                unsteady += part
            self.rhs += assembler.product(entries, -scale * offset)
        self.entries, self._constant = steady + unsteady, is_zero(unsteady)

    def solution(self, boundary_values: Expr) -> Expr:
        """`boundary_values` has the Dirichlet values, and zero at every free vertex."""
        rhs = self.rhs - self.applied(boundary_values)
        return boundary_values + _Solve(self._bank, self._constant)(self.entries, rhs)

    def homogeneous(self, boundary_values: Expr) -> Expr:
        """The solution with no right-hand side."""
        return boundary_values - _Solve(self._bank, self._constant)(self.entries, self.applied(boundary_values))

    def applied(self, field: Expr) -> Expr:
        return self._bank.assembler.product(self.entries, field)

    def response(self, load: Expr, scale: Expr) -> Expr:
        """The solution for this right-hand side, over `scale`. It is zero at the Dirichlet vertices."""
        assembler = self._bank.assembler
        columns = assembler.at_columns(expand(scale, Shape(len(self._bank.names), assembler.space.vertices.columns)))
        return _Solve(self._bank, False)(self.entries * columns, load)

    def residual(self, solution: Expr) -> Expr:
        """Zero at the free vertices. At a Dirichlet vertex, the flux that enters there."""
        return self.applied(solution) - self.rhs
