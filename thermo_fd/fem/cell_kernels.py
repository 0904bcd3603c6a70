"""A UFL form as C: Firedrake's form compiler writes the matrix of one cell, and cell_loop.c sums it over a mesh."""

import ctypes
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import finat.ufl
import loopy
import tsfc
import ufl
from tsfc import kernel_args

from thermo_fd.arrays.compiler import kernel_library
from thermo_fd.fem.terms import Form, UflForm

_SIMPLICES = {1: ufl.interval, 2: ufl.triangle, 3: ufl.tetrahedron}
# Forms on simplices are polynomials, and are integrated exactly. Those on quadrilaterals are not.
_DEGREE_ON_QUADRILATERALS = 4


class CellKind(NamedTuple):
    dimension: int
    corners: int
    axisymmetric: bool


class Coefficient(NamedTuple):
    """`parts` is None for a scalar, or else the length of a vector. It is P1, or else constant on each cell."""

    parts: int | None
    at_vertices: bool


def _written(form: Form, kind: CellKind, coefficient: Coefficient, on_wall: bool) -> UflForm:
    is_simplex = kind.corners == kind.dimension + 1
    cell, (smooth, broken) = (
        (_SIMPLICES[kind.dimension], ("P", "DG")) if is_simplex else (ufl.quadrilateral, ("Q", "DQ"))
    )
    linear = finat.ufl.FiniteElement(smooth, cell, 1)
    element = linear if coefficient.at_vertices else finat.ufl.FiniteElement(broken, cell, 0)
    if coefficient.parts is not None:
        element = finat.ufl.VectorElement(element, dim=coefficient.parts)
    domain = ufl.Mesh(finat.ufl.VectorElement(linear))
    space, degree = ufl.FunctionSpace(domain, linear), {} if is_simplex else {"degree": _DEGREE_ON_QUADRILATERALS}
    measure = (ufl.ds if on_wall else ufl.dx)(domain=domain, **degree)
    factor = ufl.Coefficient(ufl.FunctionSpace(domain, element))
    written = form(factor, ufl.TrialFunction(space), ufl.TestFunction(space), measure)
    ring = 2 * ufl.pi * ufl.SpatialCoordinate(domain)[0] if kind.axisymmetric else 1
    return ufl.Form([integral.reconstruct(integrand=ring * integral.integrand()) for integral in written.integrals()])


def _compiled(form: UflForm, unrolled: bool) -> str:
    """The kernel, and a macro that calls it with the names of cell_loop.c."""
    (kernel,) = tsfc.compile_form(form, parameters={"mode": "spectral"})
    names: dict[Any, str] = {
        kernel_args.OutputKernelArg: "matrix",
        kernel_args.CoordinatesKernelArg: "corners",
        kernel_args.CoefficientKernelArg: "factors",
        kernel_args.ExteriorFacetKernelArg: "facet",
    }
    code = loopy.generate_code_v2(kernel.ast).device_code()
    code = code.replace(f"void {kernel.name}(", f"static inline __attribute__((always_inline)) void {kernel.name}(")
    code = code.replace("for (int32_t", '_Pragma("GCC unroll 16") for (int32_t' if unrolled else "for (int32_t")
    return f"{code}\n#define KERNEL {kernel.name}({', '.join(names[type(a)] for a in kernel.arguments)})\n"


@cache
def cell_loop(form: Form, kind: CellKind, coefficient: Coefficient, on_wall: bool) -> ctypes.CDLL:
    """A library with the routines `assemble` and `assemble_transposed`."""
    written, is_simplex = _written(form, kind, coefficient, on_wall), kind.corners == kind.dimension + 1
    sizes = {"DIMENSION": kind.dimension, "CORNERS": kind.corners, "PARTS": coefficient.parts or 1}
    sizes |= {"AT_VERTICES": int(coefficient.at_vertices), "ON_WALL": int(on_wall)}
    loop = "".join(f"#define {name} {size}\n" for name, size in sizes.items())
    loop += Path(__file__).with_name("cell_loop.c").read_text("utf-8")
    return kernel_library(
        f"{written.signature()} {metadata.version('firedrake')} {loop}",
        lambda: _compiled(written, is_simplex and not on_wall) + loop,
    )
