"""What a carried family stores inside the time derivative, ρ c + σ, and the Newton steps that this calls for."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial, reduce

import numpy as np
import ufl

from thermo_fd.arrays.derivatives import tangents
from thermo_fd.arrays.graph import ZERO, Expr
from thermo_fd.arrays.operations import as_symbol, rows_of
from thermo_fd.fem.formulas import Formulas
from thermo_fd.model.case import Case
from thermo_fd.model.fields import Family
from thermo_fd.model.formulas.expressions import Expression, call
from thermo_fd.physics.discretisation import Discretisation, State
from thermo_fd.physics.sizes.formulas import all_rows

# Nearer to zero than this an isotherm is taken as straight, so that Freundlich's slope and curvature stay finite.
_TINY = 1e-100
_POINTS_OF_A_MEAN = 8

Fields = Mapping[str, Callable[[], Expr]]


def _magnitude(c: Expr) -> Expr:
    return ufl.max_value(abs(ufl.as_ufl(c)), _TINY)


def _sign(c: Expr) -> Expr:
    return ufl.conditional(ufl.gt(abs(ufl.as_ufl(c)), _TINY), ufl.conditional(ufl.gt(c, 0), 1.0, -1.0), c / _TINY)


def mean_from_zero(formula: Expression, name: str) -> Expression:
    """Its mean as the name goes from 0 to its value. The Gauss points crowd towards 0, where it may be infinite."""
    if name not in formula.names:
        return formula
    roots, weights = np.polynomial.legendre.leggauss(_POINTS_OF_A_MEAN)
    parts = (
        call("*", weight * root, formula.substitute(name, call("*", root**2, Expression(name))))
        for root, weight in zip((roots + 1) / 2, weights, strict=True)
    )
    return reduce(partial(call, "+"), parts)


class Storage:
    """At one state and time. `formulas` makes the `Formulas` of that time from some fields.

    A field may dip a little below zero, where an isotherm need not be defined. So σ is mirrored through its value at 0.
    """

    def __init__(
        self,
        case: Case,
        discretisation: Discretisation,
        family: Family,
        state: State,
        formulas: Callable[[Fields], Formulas],
    ) -> None:
        self._stored, self._c, self._formulas = case.stored(family), state[family.name], formulas
        self._family, self._discretisation, self._state = family, discretisation, state
        self._sorbing = [other.name for other in case.families if "sorbed" in other.coefficients]
        self._shape, self._vertices = discretisation.shapes[family.name], discretisation.space.vertices

    def _isotherm(self, own: Expr) -> Expr:
        """σ, with each row's own field at `own`."""
        state = {**self._state, **{name: _magnitude(self._state[name]) for name in self._sorbing}}
        names = [f"own {field}" for field in self._family.fields]
        fields = self._discretisation.fields_of(state)
        fields |= {name: partial(rows_of, own, self._shape, row) for row, name in enumerate(names)}
        fields[all_rows(names)] = lambda: own
        entries = zip(self._stored.sorbed, self._family.fields, names, strict=True)
        renamed = tuple(entry.substitute(field, Expression(name)) for entry, field, name in entries)
        return self._formulas(fields).rows(renamed, self._vertices)

    @cached_property
    def _retardation(self) -> Expr:
        return self._formulas(self._discretisation.fields_of(self._state)).rows(self._stored.inside, self._vertices)

    @cached_property
    def _size(self) -> Expr:
        return as_symbol(_magnitude(self._c), self._shape)

    @cached_property
    def _at_zero(self) -> Expr:
        return self._isotherm(as_symbol(ZERO, self._shape))

    @cached_property
    def _rise(self) -> Expr:
        """σ(|c|) − σ(0)."""
        pairs = zip(self._stored.sorbed, self._family.fields, strict=True)
        uses_own = any(field in entry.names for entry, field in pairs)
        return self._isotherm(self._size) - self._at_zero if uses_own else ZERO

    @property
    def amount(self) -> Expr:
        return self._retardation * self._c + self._at_zero + _sign(self._c) * self._rise

    @cached_property
    def _steepness(self) -> Expr:
        return tangents([self._rise], {self._size: as_symbol(1.0, self._shape)})[0]

    @cached_property
    def slope(self) -> Expr:
        """Of the amount, by each row's own field."""
        return self._retardation + ufl.conditional(ufl.gt(self._size, _TINY), self._steepness, self._rise / _TINY)

    def held(self, outside: Expr) -> Expr:
        """The size of all that c holds in store, with the retardation that stands `outside` the derivative."""
        return (outside + self._retardation) * self._size + self._rise

    def after(self, gain: Expr, outside: Expr) -> Expr:
        """About the c that holds `gain` more.

        Where the isotherm is concave it follows the local power law, as the tangent at zero may never leave it.
        """
        held, linear = self.held(outside), outside + self._retardation
        wanted = _sign(self._c) * held + gain
        exponent = held / (self._size * (linear + self._steepness))
        size = ufl.min_value(self._size * (abs(wanted) / held) ** exponent, self._size + abs(gain) / linear)
        bent = ufl.And(ufl.gt(size, _TINY), ufl.And(ufl.gt(exponent, 1), ufl.gt(self._steepness, 0)))
        return ufl.conditional(bent, _sign(wanted) * size, self._c + gain / (outside + self.slope))
