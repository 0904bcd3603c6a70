"""The flux through a plane of a column, towards greater x, from the terms of the equations themselves.

A term that is tested with a gradient is a flux. A test function that falls by one across a cell reads that cell's flux,
and all the terms together, tested at an end, give the flux through the wall there. A plane lies between two readings.
"""

from collections.abc import Iterator

import numpy as np

from thermo_fd.arrays.graph import UNIFORM, ZERO, Expr, Shape, constant, expand, is_zero, sum_to
from thermo_fd.model.fields import Family
from thermo_fd.physics import forms
from thermo_fd.physics.step import Step

_FLUXES = (forms.diffusion, forms.tensor_diffusion, forms.advection)


def _weights(places: np.ndarray, x: float) -> np.ndarray:
    """Of the straight line through the two sorted places that are nearest to x."""
    weights = np.zeros(len(places))
    if len(places) == 1:
        return weights + 1
    k = int(places[1:-1].searchsorted(x))
    weights[k + 1] = (x - places[k]) / (places[k + 1] - places[k])
    weights[k] = 1 - weights[k + 1]
    return weights


def _falling(on_cells: np.ndarray) -> np.ndarray:
    """The function on the sorted vertices that falls by this much across each cell."""
    return np.append(np.cumsum(on_cells[::-1])[::-1], 0)


def _parts(step: Step, family: Family, vertices: np.ndarray, x: float) -> Iterator[tuple[Expr, Expr, np.ndarray]]:
    """Each matrix with its operand, and its test function on the sorted vertices."""
    centres, assembler = (vertices[1:] + vertices[:-1]) / 2, step.discretisation.assembler
    # The equations of the water and the heat have no term for what the flow carries, so it is added here.
    if family.kind in ("head", "heat"):
        c = step.coefficients
        current, carried = (c.medium.darcy, 1.0) if family.kind == "head" else (c.heat_current, step.new[family.name])
        yield assembler.entries_of(forms.advection, current.flux, None), carried, _falling(_weights(centres, x))
    if family.kind != "head" and family.name in step.equations:
        left, *inner, right = _weights(np.concatenate([vertices[:1], centres, vertices[-1:]]), x)
        at_ends = np.concatenate([[left], np.zeros(len(inner) - 1), [-right]])
        for term, (scale, entries) in step.equations[family.name].matrices.items():
            if term.wall is None:
                test = at_ends + _falling(np.array(inner)) * (term.form in _FLUXES)
                yield entries, scale * step.solved(term.operand), test


def through_plane(step: Step, family: Family, x: float) -> Expr:
    """This rank's share, with one row per field."""
    discretisation, found = step.discretisation, ZERO
    space, shape = discretisation.space, discretisation.shapes[family.name]
    vertices = np.sort(space.whole.points[:, 0])
    for entries, operand, test in _parts(step, family, vertices, x):
        if test.any() and not is_zero(entries):
            tested = constant(test[vertices.searchsorted(space.local.points[:, 0])], space.vertices.columns)
            weights = discretisation.assembler.product(entries, tested, transpose=True)
            found += sum_to(expand(weights * operand, shape), Shape(shape.rows, UNIFORM))
    return found
