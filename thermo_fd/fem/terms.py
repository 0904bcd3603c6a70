"""The building block of an equation: a weak form applied to a formula."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from thermo_fd.arrays.graph import Expr

Measure: TypeAlias = Any
UflForm: TypeAlias = Any
# (coefficient, trial function, test function, measure) → a form that is linear in each of the first three.
Form = Callable[[Expr, Expr, Expr, Measure], UflForm]


def mass(c: Expr, w: Expr, q: Expr, measure: Measure) -> UflForm:
    return c * w * q * measure


def nodal(c: Expr, w: Expr, q: Expr, measure: Measure) -> UflForm:
    """The identity. Its operand is already an integral against each test function, as this rank's share."""
    raise NotImplementedError("it is never integrated")


@dataclass(frozen=True, eq=False)
class Term:
    """scale × form(coefficient, operand, test function), over the domain or over a wall.

    The operand is a P1 function, given by a formula at the vertices that is affine in the unknown. A scalar
    coefficient is constant on each cell, and a vector is either that or P1. `account` labels the term in a balance.
    """

    form: Form
    operand: Expr
    coefficient: Expr | Sequence[Expr] = 1.0
    scale: Expr = 1.0
    wall: int | None = None
    account: str | None = None
