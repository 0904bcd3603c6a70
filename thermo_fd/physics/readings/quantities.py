"""A case's quantities as array expressions. Each is this rank's share."""

from functools import partial

import numpy as np

from thermo_fd.arrays.graph import SCALAR, UNIFORM, Expr, Shape, constant, sum_to
from thermo_fd.arrays.operations import rows_of
from thermo_fd.fem.formulas import Formulas
from thermo_fd.model.case import Quantity
from thermo_fd.model.fields import Family
from thermo_fd.physics.discretisation import Discretisation
from thermo_fd.physics.readings.balance import outflows, water_carrying
from thermo_fd.physics.readings.planes import through_plane
from thermo_fd.physics.sizes.formulas import all_rows
from thermo_fd.physics.step import Step


def from_fields(
    quantity: Quantity, discretisation: Discretisation, formulas: Formulas, p1_names: frozenset[str]
) -> Expr:
    """An integral, or a value at a point. `p1_names` are the fields and the parameters that vary in space."""
    space, expression = discretisation.space, quantity.expression
    if quantity.at is not None:
        points = space.probes(np.array([quantity.at]))[0]
        parts = [(points, constant(np.ones(points.columns.size), points.columns))]
    elif expression.is_affine_in(p1_names) and not expression.varies_in_space:
        parts = [(space.vertices, constant(discretisation.assembler.vertex_weights, space.vertices.columns))]
    else:
        parts = space.gauss_points
    return sum(sum_to(weights * formulas.one(expression, points), SCALAR) for points, weights in parts)


def outward_flux(quantity: Quantity, step: Step) -> Expr:
    """At the end of the step."""
    family, _ = step.case.families.moved_by(quantity.expression)
    if quantity.at is not None:
        return weighted(quantity, step, family, through_plane(step, family, *quantity.at))
    fluxes = outflows(step, family)
    return weighted(quantity, step, family, sum(fluxes[k] for k in step.case.openings_of(str(quantity.through))))


def outward_water(quantity: Quantity, step: Step) -> Expr:
    """The flux of the water that carries the quantity's field, at the end of the step."""
    family, _ = step.case.families.moved_by(quantity.expression)
    return sum(water_carrying(step, family, k) for k in step.case.openings_of(str(quantity.through)))


def weighted(quantity: Quantity, step: Step, family: Family, fluxes: Expr) -> Expr:
    """The flux that a quantity names, from a column with that of each of the family's fields."""
    shape = Shape(len(family.fields), UNIFORM)
    fields = {name: partial(rows_of, fluxes, shape, row) for row, name in enumerate(family.fields)}
    fields[all_rows(family.fields)] = partial(rows_of, fluxes, shape, 0, shape.rows)
    return step.formulas(fields, 0.0).one(quantity.expression, step.discretisation.space.vertices)
