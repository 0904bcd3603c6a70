"""The solved flow at one instant: its head, its flux on each cell, and the water that leaves at each vertex."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from thermo_fd.arrays.graph import SCALAR, ZERO, Expr, Symbol, constant, is_zero, sum_to
from thermo_fd.arrays.operations import maximum
from thermo_fd.fem.equations import Equation
from thermo_fd.fem.terms import Term, mass
from thermo_fd.model.case import Case
from thermo_fd.model.fields import HEAD
from thermo_fd.physics import forms
from thermo_fd.physics.coefficients import Coefficients
from thermo_fd.physics.discretisation import Discretisation


def _eliminated(rows: list[list[Expr]]) -> list[Expr]:
    """The solution of a small positive definite system. Each row ends with its right-hand side."""
    if not rows:
        return []
    first, *others = rows
    rest = _eliminated([[a - row[0] / first[0] * b for a, b in zip(row[1:], first[1:], strict=True)] for row in others])
    return [(first[-1] - sum(a * x for a, x in zip(first[1:], rest, strict=False))) / first[0], *rest]


class Flow:
    """The mass terms `pore_gain` sum to ∂t n. `varying` is as for an `Equation`.

    The flux has no divergence against the transport's own test functions, and what leaves at a wall of given head is
    the residual there. So a uniform tracer stays uniform.
    """

    def __init__(
        self,
        case: Case,
        discretisation: Discretisation,
        c: Coefficients,
        pore_gain: Sequence[Term],
        varying: Sequence[Symbol],
    ) -> None:
        self._case, self._discretisation, self._space, self._c = case, discretisation, discretisation.space, c
        self._family, self._setter = case.families[HEAD], discretisation.dirichlet[HEAD]
        self._kinds = [wall.conditions[HEAD][0].kind for wall in case.walls]
        unknown, bank = Symbol(discretisation.shapes[HEAD]), discretisation.solvers[HEAD]
        conductivity = c.per_axis("conductivity", self._space.centres)
        buoyancy = self._space.like_a_gradient(c.per_axis("buoyancy", self._space.vertices))
        source, given = c.named("water_source"), self._given_outflows()

        def equation(source: Expr) -> Equation:
            terms = forms.head_equation(unknown, conductivity, buoyancy, source, given)
            return Equation([*terms, *pore_gain], unknown, bank, varying)

        self.equation, self.surplus, self.supplied = equation(source), ZERO, ZERO
        if "value" not in self._kinds:
            # The little that the mesh makes of a balanced supply has to go somewhere, and is spread evenly.
            self.surplus = self._total(self.equation.rhs) + sum(self._rates.values())
            product, entries_of = discretisation.assembler.product, discretisation.assembler.entries_of
            displaced = sum(product(entries_of(mass, term.coefficient, None), term.operand) for term in pore_gain)
            loads = [self._volumes * source, displaced, *given.values()]
            self.supplied = sum(self._total(abs(load)) for load in loads) + sum(map(abs, self._rates.values()))
            source -= self.surplus / self._total(self._volumes)
            self.equation = equation(source)
        self.head, relative = self._solved()
        residual = self.equation.residual(relative)
        held = {k: -self._held([k]) * residual for k, kind in enumerate(self._kinds) if kind in ("value", "rate")}
        self.water = forms.Water(
            flux=forms.darcy_flux(self._space.gradient(relative), conductivity, buoyancy),
            outflows=held | given,
            sources=[(source, 1.0), *((-term.operand, term.coefficient) for term in pore_gain)],
        )

    @cached_property
    def _volumes(self) -> Expr:
        return constant(self._discretisation.assembler.vertex_weights, self._space.vertices.columns)

    def _total(self, shares: Expr) -> Expr:
        return ZERO if is_zero(shares) else self._space.total(sum_to(shares, SCALAR))

    def _held(self, walls: Sequence[int]) -> Expr:
        return constant(np.isin(self._setter, walls), self._space.vertices.columns)

    def _given_outflows(self) -> dict[int, Expr]:
        """This rank's shares, through each wall of given flux and each well."""
        assembler, c, found = self._discretisation.assembler, self._c, {}
        for wall, flux in c.wall_data(self._family, "flux").items():
            if not is_zero(flux):
                found[wall] = assembler.product(assembler.entries_of(mass, 1.0, wall), -flux)
        for number, well in enumerate(self._case.wells, len(self._kinds)):
            found[number] = -c.named(well.rate) * self._discretisation.well_shares[well.name]
        return found

    @cached_property
    def _rates(self) -> dict[tuple[int, ...], Expr]:
        """What enters through each boundary of given rate, by its walls."""
        walls, found = self._case.walls, {}
        for wall, kind in zip(walls, self._kinds, strict=True):
            if kind == "rate":
                parts = tuple(number for number, other in enumerate(walls) if other.name == wall.name)
                found[parts] = self._c.uniform(wall.conditions[HEAD][0].data)
        return found

    def _solved(self) -> tuple[Expr, Expr]:
        """The head, and the head less a constant. A high level would swamp the differences that drive the flow."""
        space, equation, rates = self._space, self.equation, dict(self._rates)
        if "value" in self._kinds:
            held = np.isin(self._setter, [wall for wall, kind in enumerate(self._kinds) if kind == "value"])
            values = self._c.dirichlet_values(self._family)
            level = space.largest(maximum(values + constant(np.where(held, 0, -np.inf), space.vertices.columns)))
            relative = equation.solution(constant(held, space.vertices.columns) * (values - level))
        else:
            relative = equation.solution(ZERO)
            rates.pop(next(iter(rates), ()), None)  # its head stays at zero, and its rate follows from the others
        # Each boundary of given rate is raised by the head that lets that rate in.
        masks = list(map(self._held, rates))
        modes = list(map(equation.homogeneous, masks))
        rows = [
            [
                *(self._total(mask * equation.applied(mode)) for mode in modes),
                rate - self._total(mask * equation.residual(relative)),
            ]
            for mask, rate in zip(masks, rates.values(), strict=True)
        ]
        relative += sum(rise * mode for rise, mode in zip(_eliminated(rows), modes, strict=True))
        if "value" not in self._kinds:
            level = -self._total(self._volumes * relative) / self._total(self._volumes)
        return relative + level, relative

    @cached_property
    def speed(self) -> Expr:
        """At the vertices."""
        return self._space.at_vertices(forms.length(self.water.flux))
