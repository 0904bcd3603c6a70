"""Every datum of a case that may vary in space, with the place where the solver reads it."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from thermo_fd.model.case import Boundary, Case, role_of
from thermo_fd.model.evaluation import ON_CELLS
from thermo_fd.model.formulas.expressions import Expression

# The coefficients on the cells that multiply a gradient.
_CONDUCTING = ("K", "D", "conductivity", "dispersivity", "dispersivity_across", "heat_dispersivity")


class Site(NamedTuple):
    """A datum is read on the cells, at the vertices of a `boundary`, or else at all the vertices."""

    on_cells: bool = False
    conducts: bool = False
    boundary: str | None = None


def with_data(case: Case, change: Callable[[Expression, Site], Expression], quantities: bool = True) -> Case:
    """With each datum changed, and each integrand of the `quantities` too. The case itself, if none does change."""
    changed: list[bool] = []

    def one(formula: Expression, site: Site) -> Expression:
        new = change(formula, site) if formula.varies_in_space else formula
        changed.append(new != formula)
        return new

    def each(formulas: Iterable[Expression], site: Site) -> tuple[Expression, ...]:
        return tuple(one(formula, site) for formula in formulas)

    def conditions(boundary: Boundary, site: Site) -> Boundary:
        return {name: tuple(replace(c, data=one(c.data, site)) for c in group) for name, group in boundary.items()}

    families = tuple(replace(f, initial=each(f.initial, Site()), source=each(f.source, Site())) for f in case.families)
    other = replace(
        case,
        families=replace(case.families, members=families),
        coefficients={
            name: each(group, Site(role_of(name) in ON_CELLS, role_of(name) in _CONDUCTING))
            for name, group in case.coefficients.items()
        },
        boundaries={name: conditions(own, Site(boundary=name)) for name, own in case.boundaries.items()},
        wells=tuple(replace(well, conditions=conditions(well.conditions, Site())) for well in case.wells),
        quantities={
            name: q if q.at or not quantities else replace(q, expression=one(q.expression, Site(on_cells=True)))
            for name, q in case.quantities.items()
        },
    )
    return other if any(changed) else case


def data_of(case: Case, quantities: bool = True) -> dict[Site, list[Expression]]:
    """The distinct data that vary in space."""
    data: dict[Site, dict[Expression, None]] = {}

    def note(formula: Expression, site: Site) -> Expression:
        data.setdefault(site, {})[formula] = None
        return formula

    with_data(case, note, quantities)
    return {site: list(formulas) for site, formulas in data.items()}
