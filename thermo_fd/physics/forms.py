"""The physics, in UFL. Every derivative in the package follows from this file.

    ∂t θ   − ∇·(K ∇θ) − Σ_i T_i ∇δu_i · ∇θ + w·∇θ                                   = source
    ∂t u_i − ∇·(D_i ∇u_i − w u_i) − F_i ∇δθ · ∇u_i + (ψ A_i u_i − B_i v_i) + λ_i u_i = R_i(u) + source
    ∂t v_i − (ψ A_i u_i − B_i v_i) + μ_i v_i                                         = source

Each equation is a list of terms that sum to zero. A term is a weak form, linear in its coefficient,
applied to a P1 function that is given by a formula at the vertices and is affine in the unknown.
The formulas stand for all species at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from ufl import dot, grad

from thermo_fd.arrays.graph import Expr

Form = Callable[[Expr, Expr, Expr, Any], Any]


def mass(c: Expr, w: Expr, q: Expr, measure: Any) -> Any:
    return c * w * q * measure


def diffusion(c: Expr, w: Expr, q: Expr, dx: Any) -> Any:
    return c * dot(grad(w), grad(q)) * dx


def drift(b: Expr, w: Expr, q: Expr, dx: Any) -> Any:
    return dot(b, grad(w)) * q * dx


def advection(b: Expr, w: Expr, q: Expr, dx: Any) -> Any:
    """∇·(b w) integrated by parts, so that a wall with no term of its own lets nothing through."""
    return -w * dot(b, grad(q)) * dx


def through_wall(b: Expr, w: Expr, q: Expr, ds: Any) -> Any:
    return dot(b, ufl.FacetNormal(ds.ufl_domain())) * w * q * ds


@dataclass(frozen=True, eq=False)
class Term:
    """scale × form(coefficient; operand, test), over the domain or over a wall.

    A scalar coefficient is constant on each cell, and a vector is P1. `account` is its line in the mass balance.
    """

    form: Form
    operand: Expr
    coefficient: Expr | Sequence[Expr] = 1.0
    scale: Expr = 1.0
    wall: int | None = None
    account: str | None = None


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The coefficients at the new time. `soret` is ∇δθ and `dufour` is Σ T_i ∇δu_i, from known steps."""

    K: Expr
    D: Expr
    F: Expr
    A: Expr
    B: Expr
    decay: Expr
    deposit_decay: Expr
    free_sites: Expr
    velocity: Sequence[Expr]
    heat_velocity: Sequence[Expr]
    soret: Sequence[Expr]
    dufour: Sequence[Expr]


def free_sites(v: Expr, capacity: Expr, sum_over_species: Callable[[Expr], Expr]) -> Expr:
    """Langmuir blocking: ψ = 1 − Σ_j v_j / capacity_j."""
    return 1 - sum_over_species(v / capacity)


def aggregation(u: Expr, rate: Expr, merged: Callable[[Expr, Expr], Expr], partners: Callable[[Expr], Expr]) -> Expr:
    """R_i = ½ Σ_{j+k=i} β_jk u_j u_k − u_i Σ_j β_ij u_j. The two sums are given, so no form has N² terms."""
    return rate * (0.5 * merged(u, u) - u * partners(u))


def deposition(u: Expr, v: Expr, c: Coefficients) -> Expr:
    return c.free_sites * c.A * u - c.B * v


def heat_equation(theta: Expr, change: Expr, source: Expr, c: Coefficients, fluxes: dict[int, Expr]) -> list[Term]:
    """`fluxes` has K ∇θ·n, the heat that enters, for each wall where it is given."""
    return [
        Term(mass, change - source),
        Term(diffusion, theta, c.K),
        Term(drift, theta, c.heat_velocity),
        Term(drift, theta, c.dufour, scale=-1.0),
        *(Term(mass, -flux, wall=wall) for wall, flux in fluxes.items()),
    ]


def mobile_equation(
    u: Expr, v: Expr, change: Expr, reaction: Expr, source: Expr, c: Coefficients, carried: dict[int, Expr]
) -> list[Term]:
    """`carried` has the concentration that the flow carries through each inflow and outflow wall."""
    return [
        Term(mass, change + deposition(u, v, c)),
        Term(mass, c.decay * u, account="decayed"),
        Term(mass, -reaction, account="lost_past_n"),
        Term(mass, -source, account="source"),
        Term(diffusion, u, c.D),
        Term(advection, u, c.velocity),
        Term(drift, u, c.soret, scale=-c.F, account="coupling"),
        *(Term(through_wall, value, c.velocity, wall=wall) for wall, value in carried.items()),
    ]


def deposit_equation(u: Expr, v: Expr, change: Expr, source: Expr, c: Coefficients) -> list[Term]:
    """Only mass terms, so it holds at every vertex and v can be eliminated exactly."""
    return [
        Term(mass, change - deposition(u, v, c)),
        Term(mass, c.deposit_decay * v, account="decayed"),
        Term(mass, -source, account="source"),
    ]
