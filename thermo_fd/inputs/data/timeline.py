"""The columns of one file that hold times, on one scale: which are instants, which are lengths, and where t = 0 is."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from thermo_fd.errors import InputError
from thermo_fd.inputs.data.times import DAY, TimeColumn, origin_in_seconds
from thermo_fd.model.formulas.expressions import Origin
from thermo_fd.model.settings.observations import DataFile

_MOST_TELLING_FIRST = ("date", "clock", "duration")
# From 13:00 on, a time cannot be from a 12-hour clock.
_AFTERNOON = 13 * 3600.0
# A span this long ends so shortly before its own time of day that the end is more likely mistyped.
_NEARLY_A_DAY = 22 * 3600.0


class Timeline:
    """`seconds` has each column's values: an instant counts from t = 0, and a length stays as it is.

    Each column comes with the rows that have a value. `roles` lists the columns in each formula. The most telling one
    in "time" leads: it decides whether the others, such as 1:30, are times of day or durations.
    """

    def __init__(
        self,
        columns: Mapping[str, tuple[np.ndarray, TimeColumn]],
        roles: Mapping[str, Sequence[str]],
        rows: int,
        data: DataFile,
    ) -> None:
        self._data, self._columns = data, {name: column for name, (_, column) in columns.items()}
        self._roles = {role: [name for name in names if name in columns] for role, names in roles.items()}
        self._leading = self._anchor(self._roles["time"] or list(columns))
        lead = self._lead = self._columns[self._leading]
        ends_alone = self._leading in roles.get("until", ()) and not self._roles["time"]
        if ends_alone and lead.kind != "duration" and data.time_origin is None:
            raise InputError(
                f"{data.key}.until: column {self._leading} was read as {lead.kind}s, but {data.key}.time is a plain "
                "number. Write both in the same way, or give time_origin."
            )
        self._values = {name: np.full(rows, np.nan) for name in columns}
        for name, (filled, column) in columns.items():
            if column is lead:
                self._values[name][filled] = lead.past_midnights() if lead.kind == "clock" else lead.seconds
            else:
                self._values[name][filled] = lead.in_own_zone(column) if column.kind == "date" else column.seconds
        self._instants = self._values[self._leading]
        if lead.kind == "date":  # a date and a time of day in two columns are added, as in "date + clock"
            self._instants = self._instants + sum(self._values[n] for n in self._roles["time"] if self._is_length(n))
        zero = self._zero()
        self.seconds = {n: self._values[n] if self._is_length(n) else self._as_instants(n) - zero for n in columns}
        self.origin = None
        if lead.kind != "duration" and self._roles["time"]:
            dated, file = lead.kind == "date", Path(data.file).name
            self.origin = Origin(seconds=zero, dated=dated, zone=lead.zone, file=file, certain=False)

    def _anchor(self, names: Sequence[str]) -> str:
        return min(names, key=lambda name: _MOST_TELLING_FIRST.index(self._columns[name].kind))

    def _zero(self) -> float:
        data, known = self._data, self._instants[np.isfinite(self._instants)]
        if not len(known):
            return 0.0
        if data.time_origin is not None:
            return origin_in_seconds(data.time_origin, self._lead, known, data.date_order, data.key)
        return 0.0 if self._lead.kind == "duration" else float(known.min())

    def _after_lead(self, name: str) -> np.ndarray:
        """How long it is from each row's leading instant until a clock shows this column's time."""
        return (self._values[name] - self._instants) % DAY

    def _is_length(self, name: str) -> bool:
        """Whether the column is added to an instant, as in "start + length", and so must not move with t = 0."""
        column, lead = self._columns[name], self._lead
        if column is lead or column.kind == "date":
            return False
        if column.stated == "duration" and lead.kind != "duration":
            return True
        time, until = self._roles["time"], self._roles.get("until", ())
        if name in until and not (name in time and lead.kind == "date"):
            return name != (self._leading if self._leading in until else self._anchor(until))
        if lead.kind == "date":
            return True
        if lead.kind == "duration":  # the end of a span never comes before its start, and does not stand still
            values = self._values[name]
            return name in time and bool((values < self._instants).any() or np.nanmax(values) == np.nanmin(values))
        # Of a time of day and a length, as in "(start + stop) / 2" and "start + length", the shorter is meant.
        return column.stated is None and not np.nanmax(self._after_lead(name)) < np.nanmax(self._values[name])

    def _as_instants(self, name: str) -> np.ndarray:
        column, lead = self._columns[name], self._lead
        if column is lead or (column.kind == lead.kind == "date"):
            return self._values[name]
        if lead.kind != "duration":
            return self._instants + self._after_lead(name)
        if column.stated in ("clock", "date") and name in self._roles.get("until", ()):
            raise InputError(
                f"{self._data.key}.until: column {name} has {column.stated}s, but column {self._leading} was read as "
                "durations. Write both in the same way."
            )
        return self._values[name]

    def overlong_rows(self) -> np.ndarray:
        """Where `until` was taken for the next day's, though a 12-hour clock or a slip is likelier."""
        found, starts = np.zeros(len(self._instants), dtype=bool), self._instants
        for name in self._roles.get("until", ()):
            if self._lead.kind == "duration" or self._columns[name].kind == "date" or self._is_length(name):
                continue
            span = self._after_lead(name)
            following = np.append(np.unique(starts[np.isfinite(starts)]), np.inf)
            following = following[following[:-1].searchsorted(starts, side="right")]
            is_no_night = (starts % DAY < _AFTERNOON) | (span > _NEARLY_A_DAY)
            doubtful = np.where(np.isfinite(following), starts + span > following, is_no_night)
            found |= doubtful & (span > DAY / 2) & (starts % DAY + span > DAY)
        return found

    @property
    def guessed_durations(self) -> bool:
        return bool(self.remarks) and self._lead.kind == "duration"

    @property
    def remarks(self) -> list[str]:
        if self._data.time_origin is not None or not self._lead.is_doubtful:
            return []
        reading, other = (
            ("durations", "its first time")
            if self._lead.kind == "duration"
            else ("clock times, from the first row", '"0:00"')
        )
        return [f"column {self._leading} was read as {reading}. If that is wrong, set time_origin to {other}."]
