"""What can be read from a run at any instant: the state, the case's quantities, or values at points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from thermo_fd.arrays.graph import SCALAR, UNIFORM, Expr, Place, Shape, constant, expand, join, sparse_map, sum_to
from thermo_fd.arrays.stage import Stage
from thermo_fd.fem.formulas import Formulas
from thermo_fd.model.case import Quantity, field_names
from thermo_fd.model.expressions import Expression
from thermo_fd.physics.scheme import Scheme


@dataclass(frozen=True)
class State:
    """Every field, one per row."""


@dataclass(frozen=True)
class Quantities:
    names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class PointValues:
    expression: Expression
    points: np.ndarray


Reading = State | Quantities | PointValues


def _formulas(scheme: Scheme, state: Sequence[Expr], time: Expr) -> Formulas:
    rows = [
        (family, shape, row) for family, shape in zip(state, scheme.shapes, strict=True) for row in range(shape.rows)
    ]
    return Formulas(scheme.parameters, time, fields=dict(zip(field_names(scheme.case.species), rows, strict=True)))


def _share_of(quantity: Quantity, scheme: Scheme, formulas: Formulas) -> Expr:
    space, expression = scheme.space, quantity.expression
    p1_names = frozenset(field_names(scheme.case.species)) | scheme.fields
    if quantity.at is not None:
        site = space.probes(np.array([quantity.at]))[0]
        weights = np.ones(site.place.size)
    elif expression.is_affine_in(p1_names) and not expression.varies_in_space:
        site, weights = space.vertices, scheme.discretisation.assembler.vertex_weights
    else:
        site, weights = space.gauss_points
    return sum_to(constant(weights, site.place) * formulas.one(expression, site), SCALAR)


def quantity_shares(scheme: Scheme, names: Sequence[str], state: Sequence[Expr], time: Expr) -> Expr:
    """This rank's share of each quantity, one per row."""
    formulas = _formulas(scheme, state, time)
    shares = [_share_of(scheme.case.quantities[name], scheme, formulas) for name in names]
    return join(shares, [SCALAR] * len(names))


def reading_stage(scheme: Scheme, reading: Reading) -> Stage:
    """Reads between the carry's two time levels. All but the state come as this rank's share."""
    state = [scheme.clock.at_instant(*levels) for levels in scheme.time_levels]
    if isinstance(reading, State):
        output, shape = join(state, scheme.shapes), Shape(1 + 2 * scheme.case.species, scheme.scalar.place)
    elif isinstance(reading, Quantities):
        output, shape = (
            quantity_shares(scheme, reading.names, state, scheme.clock.instant),
            Shape(len(reading.names), UNIFORM),
        )
    else:
        site, mine = scheme.space.probes(reading.points)
        shape = Shape(1, Place("points", len(reading.points)))
        values = _formulas(scheme, state, scheme.clock.instant).one(reading.expression, site)
        placing = sparse.eye_array(len(reading.points), format="csc")[:, mine]
        output = sparse_map(placing, site.place, shape.place)(expand(values, Shape(1, site.place)))
    return Stage(scheme.carry, scheme.clock.tick, [output], [shape])
