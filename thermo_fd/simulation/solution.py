"""What a `Simulation` hands back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from thermo_fd.errors import InputError, nearest
from thermo_fd.fem.exchange.bridge import Function
from thermo_fd.markup import Table, html_table
from thermo_fd.model.fields import COLLOID, Families
from thermo_fd.model.geometry.mesh import Original


def _named(by_name: Mapping[str, Any], name: str) -> Any:
    if name not in by_name:
        raise InputError(f"There is no field '{name}'. {nearest(str(name), by_name)}")
    return by_name[name]


@dataclass(frozen=True, eq=False)
class Fields:
    """The solution at one time as Firedrake Functions, with the controls, for use in UFL.

    Any field or family is also there by its name, as in fields["salt"].
    `u` and `v` have one Function per species, from 0. `controls` has the taped parameters by name.

    Example:
        >>> from firedrake import assemble, dx
        >>> fields = thermo_fd.Simulation(thermo_fd.example("column")).solve().fields
        >>> float(assemble(fields.v[0] * dx)) > 0
        True
    """

    time: float
    theta: Function
    u: tuple[Function, ...]
    v: tuple[Function, ...]
    controls: Mapping[str, Function]
    _by_name: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __getitem__(self, name: str) -> Any:
        return _named(self._by_name, name)


def as_fields(families: Families, time: float, functions: Sequence[Function], controls: Mapping[str, Any]) -> Fields:
    by_name = dict(zip(families.fields, functions, strict=True))
    by_name |= {family.name: tuple(functions[families.rows[family.name]]) for family in families.of_kind(*COLLOID)}
    return Fields(
        time=time, theta=by_name["theta"], u=by_name["u"], v=by_name["v"], controls=controls, _by_name=by_name
    )


@dataclass(frozen=True, eq=False)
class Solution:
    """The quantities and the fields at one time. `u` and `v` have one row per species.

    Any field or family is also there by its name, as in solution["salt"] or solution["strained1"].
    The columns of each field are the vertices, whose coordinates are the rows of `points`.

    Example:
        >>> solution = thermo_fd.Simulation(thermo_fd.example("column")).solve(time=1)
        >>> list(solution.quantities), solution.u.shape
        (['effluent', 'retained'], (1, 101))
    """

    time: float
    quantities: dict[str, float]
    points: np.ndarray
    theta: np.ndarray
    u: np.ndarray
    v: np.ndarray
    _by_name: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    _make_fields: Original = field(default_factory=Original, repr=False)

    def __getitem__(self, name: str) -> np.ndarray:
        return _named(self._by_name, name)

    @property
    def fields(self) -> Fields:
        """The same fields as Functions on `Simulation.mesh`. They are on no tape."""
        if self._make_fields.value is None:
            raise InputError("fields: a copy of a solution has only its arrays. Use Simulation.function on them.")
        return self._make_fields.value()

    def _repr_html_(self) -> str:
        return html_table(Table(f"Solution at t = {self.time:g}", ("quantity", "value"), list(self.quantities.items())))
