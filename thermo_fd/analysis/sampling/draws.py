"""The inputs of each numbered draw. A draw depends on the seed and its number alone, so a sweep can be extended."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from thermo_fd.analysis.fields.gaussian import GaussianField
from thermo_fd.analysis.uncertainty.inputs import Inputs, sobol_points
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.model.case import Case, role_of
from thermo_fd.model.checks.resolution import finer_mesh
from thermo_fd.model.evaluation import ON_CELLS
from thermo_fd.model.geometry.given import on_cells
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.settings.uq import Distribution

# The draws are dealt in turn to this many independent groups, whose scatter gives each standard error.
GROUPS = 64
_NUMBERS_STREAM = 2
_FIELD_STREAM = 3
_JOINT_STREAM = 4


def _with_inputs(case: Case, uncertain: dict[str, Distribution]) -> Inputs:
    settings = replace(case.settings, uq=replace(case.settings.uq, uncertain=uncertain))
    return Inputs(replace(case, settings=settings))


class Draws:
    """Numbers come from a scrambled Sobol sequence for each group. A field with no `terms` is drawn whole.

    `numbers` has the inputs that are columns of numbers. In `pointwise`, each field counts as one number.
    """

    def __init__(self, case: Case) -> None:
        self._settings, uncertain = case.settings.uq, case.settings.uq.uncertain
        whole = [name for name, given in uncertain.items() if given.covariance and given.covariance.terms is None]
        self.fields = {name: GaussianField(uncertain[name], case.mesh) for name in whole}
        self.numbers = _with_inputs(case, {name: given for name, given in uncertain.items() if name not in whole})
        self.pointwise = _with_inputs(
            case, dict(uncertain) | {n: replace(uncertain[n], covariance=None) for n in whole}
        )
        on_cell = (entries for name, entries in case.coefficients.items() if role_of(name) in ON_CELLS)
        self._on_cells = {name for entries in on_cell for entry in entries for name in entry.names}
        self._joint = self._settings.joint.centre() if self._settings.joint else {}
        self.names = [*self._joint, *uncertain]
        self._table = np.empty((0, len(self.numbers.columns)))

    def medians(self) -> dict[str, Any]:
        return self._joint | self.pointwise.medians()

    def one_at_a_time(self, share: float) -> list[dict[str, Any]]:
        return [self._joint | values for values in self.pointwise.one_at_a_time(share)]

    def unresolved(self, case: Case) -> Iterator[Doubt]:
        """The twins of so coarse a mesh miss the field too, so they cannot tell its error."""
        corners = case.mesh.points[case.mesh.sample.cells]
        sizes = np.median(np.ptp(corners, axis=1), axis=0)
        for name, field in self.fields.items():
            if (too_wide := sizes > field.lengths * (1 + 1e-9)).any():
                remedy = finer_mesh(case, 2 * float((sizes / field.lengths).max()), too_wide)
                yield Doubt(
                    Kind.RESOLUTION,
                    f"uncertain.{name}",
                    f"uncertain.{name}: its correlation length is shorter than the cells. The mesh then takes the "
                    f"field for a coarser one, and the spread is too large. To resolve it, {remedy}.",
                )

    def _new_table(self, each: int) -> np.ndarray:
        germs, fitted, seed = self.numbers.germs, self._settings.fit_draws, self._settings.seed
        groups = [sobol_points(len(germs), each, [seed, _NUMBERS_STREAM, group]) for group in range(GROUPS)]
        uniform = np.stack(groups, axis=-1).reshape(len(germs), -1)
        points = np.column_stack([germ.inv(row) for germ, row in zip(germs, uniform, strict=True)])
        table = np.column_stack(list(self.numbers.columns_at(points).values()))
        if fitted is not None:
            table[:, : fitted.shape[1]] = fitted[(uniform[0] * len(fitted)).astype(int)]
        return table

    def table(self, count: int) -> np.ndarray:
        """The numbers of the first draws, over (draw, column)."""
        if not self.numbers.columns:
            return np.empty((count, 0))
        if count > len(self._table):
            self._table = self._new_table(2 ** (count // GROUPS).bit_length())
        return self._table[:count]

    def values(self, draw: int, row: np.ndarray | None = None, coarse: Mesh | None = None) -> dict[str, Any]:
        """`row` is the draw's row of the table, if that is at hand. A `coarse` mesh gets only the waves it can hold."""
        seed, joint = self._settings.seed, self._settings.joint
        row = self.table(draw + 1)[draw] if row is None else row
        values = self.numbers.fields.realised(dict(zip(self.numbers.columns, row.tolist(), strict=True)))
        for name, field in self.fields.items():
            whole = field.draw([seed, _FIELD_STREAM, zlib.crc32(name.encode()), draw])
            values[name] = whole if coarse is None else whole.smoothed_for(coarse)
            if name in self._on_cells:  # the mean of a cell's corners would lose variance, and bias a rough field
                values[on_cells(name)] = values[name]
        return (joint.draw([seed, _JOINT_STREAM, draw]) if joint else {}) | values
