"""Tables of data: how a case names them, and the rows that were read."""

from dataclasses import dataclass

import numpy as np

from thermo_fd.model.formulas.expressions import Expression


@dataclass(frozen=True)
class DataFile:
    """A table of data, and how to read it. `key` is the table of the case that names it. `where` filters its rows."""

    key: str
    file: str
    where: str | None
    sheet: str | None
    decimal: str | None
    encoding: str | None
    time_unit: str | None
    time_origin: str | None
    date_order: str | None


@dataclass(frozen=True)
class ObservedFlux:
    """What leaves `through` a boundary or a well. `of` is a field, or "water"."""

    of: str
    through: str
    cumulative: bool

    @property
    def name(self) -> str:
        return f"{'total' if self.cumulative else 'flux'} of {self.of} through {self.through}"


@dataclass(frozen=True)
class ObservationSource:
    """An [[observations]] table. Its formulas stay text until the file's columns are known.

    `measured` has one formula for each replicate, and `std` one for all or one for each.
    With a `flux`, `value` is the field that moves. It has no fixed point, so `at` names the coordinates.
    """

    data: DataFile
    time: str
    until: str | None
    measured: tuple[str, ...]
    value: Expression
    value_text: str
    flux: ObservedFlux | None
    at: tuple[str, ...]
    to: tuple[str, ...]
    std: tuple[str, ...]
    weight: str | None
    log: bool
    detection_limit: float | None
    ar1: bool
    experiment: str | None
    label: str | None
    unit: str | None


@dataclass(frozen=True, eq=False)
class Observations:
    """The rows of one data file. `censored` rows lay below the limit that `measured` then holds.

    A row is the mean from `times` to `until`, and from `points` to `to`. Either span may be empty.
    `remarks` has what else a user should know of how the file was read.
    """

    source: ObservationSource
    label: str
    times: np.ndarray
    until: np.ndarray
    points: np.ndarray
    to: np.ndarray
    measured: np.ndarray
    weights: np.ndarray
    censored: np.ndarray
    replicates: np.ndarray
    missing_lines: tuple[int, ...]
    remarks: tuple[str, ...]
