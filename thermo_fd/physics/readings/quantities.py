"""A case's quantities as array expressions. Each is this rank's share."""

from dataclasses import replace
from functools import partial

import numpy as np
import ufl

from thermo_fd.arrays.graph import SCALAR, UNIFORM, Expr, Shape, constant, shape_of, sum_to
from thermo_fd.arrays.operations import rows_of
from thermo_fd.fem.formulas import Formulas
from thermo_fd.fem.space import Points, Space
from thermo_fd.model.case import Quantity
from thermo_fd.model.fields import Family
from thermo_fd.physics.discretisation import Discretisation
from thermo_fd.physics.readings.balance import outflows, water_carrying
from thermo_fd.physics.readings.planes import through_plane
from thermo_fd.physics.sizes.formulas import all_rows
from thermo_fd.physics.step import Step


def _with_stencil(space: Space, points: Points, vertices: np.ndarray, weights: np.ndarray, is_affine: bool) -> Points:
    """A formula that is not affine may have no value past zero, so for that no field changes by more than half."""
    whole = np.bincount(vertices, weights, len(space.whole.points))
    stencil = constant(space.as_share(whole[space.numbers]), space.vertices.columns)

    def sample(field: Expr) -> Expr:
        value = points.sample(field)
        change = space.total(sum_to(stencil * field, Shape(shape_of(field).rows, UNIFORM)))
        return value + (change if is_affine else ufl.max_value(-abs(value) / 2, ufl.min_value(change, abs(value) / 2)))

    return replace(points, sample=sample)


def from_fields(
    quantity: Quantity, discretisation: Discretisation, formulas: Formulas, p1_names: frozenset[str]
) -> Expr:
    """An integral, or a value at a point. `p1_names` are the fields and the parameters that vary in space."""
    space, expression = discretisation.space, quantity.expression
    if quantity.at is not None:
        points = space.probes(np.array([quantity.at]))[0]
        if quantity.stencil is not None:
            points = _with_stencil(space, points, *quantity.stencil, expression.is_affine_in(p1_names))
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
