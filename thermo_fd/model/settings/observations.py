"""Tables of data: how a case names them, and the rows that were read."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from thermo_fd.model.formulas.expressions import Expression


@dataclass(frozen=True, eq=False, repr=False)
class GivenTable:
    """The cells of a DataFrame or a dict of arrays. A stored summary has only its repr."""

    header: tuple[str, ...]
    columns: tuple[tuple[str | float, ...], ...]
    digest: str

    def __repr__(self) -> str:
        return f"<{len(self.columns[0])} rows of {len(self.columns)} columns, with the digest {self.digest}>"


@dataclass(frozen=True)
class DataFile:
    """A table of data, and how to read it. `key` is the table of the case that names it. `where` filters its rows.

    If the table is `given`, `file` is only what to call it. The columns `by` name the experiment of each row.
    Without `comments`, a line that starts with # is a row. `column_units` has units that replace those of headers.
    """

    key: str
    file: str
    given: GivenTable | None
    lines: tuple[int, int] | None
    by: tuple[str, ...]
    where: str | None
    sheet: str | None
    decimal: str | None
    encoding: str | None
    time_unit: str | None
    time_origin: str | None
    date_order: str | None
    comments: bool
    column_units: tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class ObservedFlux:
    """What leaves `through` a boundary or a well, or passes a plane `at` a point. `of` is a field, or "water".

    With `per_water` it is divided by the flux of the water.
    """

    of: str
    through: str
    cumulative: bool
    at: tuple[float] | None = field(default=None, repr=False)
    per_water: bool = field(default=False, repr=False)

    @property
    def key(self) -> str:
        return "concentration" if self.per_water else "flux"

    @property
    def name(self) -> str:
        place = f"at x = {self.at[0]:g}" if self.at else f"through {self.through}"
        return f"{'total' if self.cumulative else self.key} of {self.of} {place}"


@dataclass(frozen=True)
class ObservationSource:
    """An [[observations]] table. Its formulas stay text until the file's columns are known.

    `measured` has one formula for each replicate, and `std` one for all or one for each.
    With a `flux`, `value` is the field that moves. It has no fixed point, so `at` names the coordinates.
    `conditions` has a formula for each parameter that an experiment reads from its rows.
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
    conditions: Mapping[str, str]
    label: str | None
    unit: str | None


@dataclass(frozen=True, eq=False)
class Observations:
    """One experiment's rows of a data file. `censored` rows lay below the limit that `measured` then holds.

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

    @property
    def title(self) -> str:
        """What a message calls these rows."""
        return self.label if self.source.experiment is None else f"{self.label}, experiment {self.source.experiment}"
