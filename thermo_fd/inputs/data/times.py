"""Durations, clock times and dates as people write them. Day and month are never guessed."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from thermo_fd.errors import InputError

DAY = 86400.0
SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY}
# A first time under this, but not zero, may as well be a duration as a time of day, however short the series.
_SMALL_HOURS = 5 * 3600.0
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]

_CLOCK = r"(?P<h>\d{1,5}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d))?(?P<fraction>[.,]\d+)?(?: ?(?P<half>[ap])\.?m\.?)?"
_ELAPSED = re.compile(rf"(?P<minus>-)?(?:(?P<days>\d+) ?d(?:ays?)?,? )?{_CLOCK}")
_ON_A_LATER_DAY = re.compile(rf"{_CLOCK} \(\+(?P<days>\d+) d\)")
_AMOUNT = re.compile(r"(\d+(?:[.,]\d+)?) ?(d(?:ays?)?|h(?:ours?|rs?)?|m(?:inutes?|ins?)?|s(?:econds?|ecs?)?) ?")
_AMOUNTS = re.compile(rf"(-)?p?t?(?:{_AMOUNT.pattern}t?)+")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
_DATE = re.compile(
    rf"(?P<a>\d{{1,4}}|{_MONTH})(?:[-/. ]|\. )(?P<b>\d\d?|{_MONTH})(?:[-/. ]|[.,] )(?P<c>\d{{4}}|\d\d?)"
    rf"(?:,?[ t_]+{_CLOCK} ?(?P<zone>z|utc|[-+][01]\d:?[0-5]\d)?)?"
)

Kind = Literal["duration", "clock", "date"]


class Moment(NamedTuple):
    """`kind` is None for 1:30:00, which may be a duration or a time of day. `day` holds a date's three parts.

    `seconds` is the local time. `zone` is how far that is ahead of UTC, if it was written.
    """

    kind: Kind | None
    seconds: float
    day: tuple[str, ...] = ()
    zone: int | None = None


def _seconds_of(match: re.Match[str]) -> float:
    hours, minutes, fraction = (
        int(match["h"] or 0),
        int(match["m"] or 0),
        float((match["fraction"] or "0").replace(",", ".")),
    )
    if match["fraction"] and not match["s"]:
        return 60 * hours + minutes + fraction  # a stopwatch's 12:30.5 is minutes and seconds
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"] == "p")
    return 3600 * hours + 60 * minutes + int(match["s"] or 0) + fraction


def parse_moment(cell: object) -> Moment | None:
    text = " ".join(cell.casefold().split()) if isinstance(cell, str) and len(cell) < 60 else ""
    if match := _ELAPSED.fullmatch(text):
        seconds = (_seconds_of(match) + DAY * int(match["days"] or 0)) * (-1 if match["minus"] else 1)
        elapsed = match["days"] or not 0 <= seconds <= DAY or (match["fraction"] and not match["s"])
        return Moment("clock" if match["half"] else "duration" if elapsed else None, seconds)
    if match := _ON_A_LATER_DAY.fullmatch(text):
        return Moment(None, _seconds_of(match) + DAY * int(match["days"]))
    if (match := _DATE.fullmatch(text)) and not re.fullmatch(r"\d+\.\d+ \d+|\d+ \d+[. ]\d+", text):
        zone = (match["zone"] or "").strip("zutc").replace(":", "")
        offset = int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[3:])) if zone else 0
        day = match["a"], match["b"], match["c"]
        return Moment(kind="date", seconds=_seconds_of(match), day=day, zone=offset if match["zone"] else None)
    if match := _AMOUNTS.fullmatch(text):
        parts = (float(n.replace(",", ".")) * SECONDS.get(unit[0], 60.0) for n, unit in _AMOUNT.findall(text))
        return Moment("duration", sum(parts) * (-1 if match[1] else 1))
    return None


def as_text(value: object, epoch: datetime.datetime) -> str:
    """A spreadsheet's own time value, spelled so that `parse_moment` keeps its kind. Days count from `epoch`."""
    if isinstance(value, datetime.datetime) and value.year <= max(1900, epoch.year):
        # No date, but a time past 24:00 that is shown as a clock.
        days = (value - epoch).days
        return f"{value.time()} (+{days - (epoch.year < 1900 and days <= 60)} d)"  # Excel has a 29 February 1900
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.6f} s"
    return str(value).strip()


def _day_number(parts: tuple[str, ...], order: str) -> int | None:
    named = dict(zip(order, parts, strict=True))
    try:
        month = _MONTHS.index(named["m"][:3]) + 1 if named["m"].isalpha() else int(named["m"])
        return datetime.date(int(named["y"]) + 2000 * (len(named["y"]) < 3), month, int(named["d"])).toordinal()
    except ValueError:
        return None


def _day_numbers(moments: Sequence[Moment], places: Sequence[str], order: str | None, key: str) -> np.ndarray:
    """The order must be given, unless the dates themselves allow only one reading."""

    def orders_for(day: tuple[str, ...]) -> Sequence[str]:
        if len(day[0]) == 4 and day[0].isdigit():
            return ["ymd"]
        if order or day[0].isalpha() or day[1].isalpha():
            return [order or ("mdy" if day[0].isalpha() else "dmy")]
        return ["dmy", "mdy", *(["ymd"] if len(day[2]) < 4 else [])]

    readings: dict[str, list[int]] = {"dmy": [], "mdy": [], "ymd": []}
    for moment, place in zip(moments, places, strict=True):
        orders = orders_for(moment.day)
        found = {
            o: _day_number(moment.day, orders[0] if len(orders) == 1 else o)
            for o in readings
            if o in orders or len(orders) == 1
        }
        readings = {o: readings[o] for o, number in found.items() if number is not None}
        if not readings:
            raise InputError(
                f"{place}: {'-'.join(moment.day)} is not a date in the order that {key}.date_order or the rows "
                "above give."
            )
        for o, numbers in readings.items():
            numbers.append(found[o] or 0)
    first, *others = np.array(list(readings.values()))
    if others and (differing := np.flatnonzero((first != others).any(axis=0))).size:
        choices = " or ".join(f'"{o}"' for o in readings)
        raise InputError(
            f"{places[differing[0]]}: the date {'/'.join(moments[differing[0]].day)} is ambiguous, as day and month "
            f"could be either way round. Give {key}.date_order = {choices}, or write dates as 2024-03-05."
        )
    return first


class TimeColumn:
    """A column of moments, in seconds: since their zero for durations, midnight for clocks, and year 1 for dates.

    `stated` is the kind that the cells themselves show, if any, and `kind` is the likeliest otherwise.
    Dates with zones are all moved to `zone`, which is the first one's.
    """

    def __init__(self, moments: Sequence[Moment], places: Sequence[str], date_order: str | None, key: str) -> None:
        self._places, self.zone = places, moments[0].zone
        self.stated = next(filter(None, (moment.kind for moment in moments)), None)
        for moment, place in zip(moments, places, strict=True):
            if moment.kind != self.stated and (moment.kind is not None or self.stated == "date"):
                raise InputError(f"{place}: it is not a {self.stated}, as others in its column are.")
            if (moment.zone is None) != (self.zone is None):
                raise InputError(f"{place}: some times in this column have a zone, and some have none. Give all one.")
        self._local = np.array([moment.seconds for moment in moments])
        if self.stated == "date":
            self._local += DAY * _day_numbers(moments, places, date_order, key)
        self.seconds = self._local - [(moment.zone or 0) - (self.zone or 0) for moment in moments]
        steps = np.diff(self.seconds)
        newest_first = (steps < 0).any() and (-steps % DAY < DAY / 2).all() and self.seconds.max() < DAY
        self.wraps = bool((steps < -DAY / 2).any() or (newest_first and (steps > 0).any()))
        self.kind: Kind = self.stated or ("duration" if self.seconds.min() < 3600 and not self.wraps else "clock")

    @property
    def is_doubtful(self) -> bool:
        """Whether durations and times of day are both likely, and would give different numbers."""
        least, most = self.seconds.min(), self.seconds.max()
        like_durations = least < _SMALL_HOURS or least <= most - least or most == DAY
        return bool(self.stated is None and not self.wraps and least > 0 and like_durations)

    def in_own_zone(self, other: TimeColumn) -> np.ndarray:
        """The other's dates on this column's scale. A time with no zone has that of the nearest time that has one."""
        if self.zone is None:
            return other._local
        if other.zone is not None:
            return other.seconds + (self.zone - other.zone)
        order = np.argsort(self._local)
        local, moves = self._local[order], (self.seconds - self._local)[order]
        return other._local + moves[np.searchsorted((local[1:] + local[:-1]) / 2, other._local)]

    def past_midnights(self) -> np.ndarray:
        """Clock times that count on from day to day. A time that starts an earlier series again is that same time."""
        if self.seconds.max() > DAY:  # a spreadsheet has counted the days
            return self.seconds
        found, seen = self.seconds.copy(), {self.seconds[0]: self.seconds[0]}
        for row in range(1, len(found)):
            ahead = (self.seconds[row] - found[row - 1]) % DAY
            if self.seconds[row] < self.seconds[row - 1] and ahead > DAY / 2:
                if self.seconds[row] not in seen:
                    raise InputError(
                        f"{self._places[row]}: the clock goes back here, so the rows are out of order or this is the "
                        "next day. Sort the rows, or give dates with the times."
                    )
                found[row] = seen[self.seconds[row]]
            else:
                found[row] = found[row - 1] + ahead
            seen.setdefault(self.seconds[row], found[row])
        return found


def origin_in_seconds(text: str, column: TimeColumn, times: np.ndarray, date_order: str | None, key: str) -> float:
    """The instant that is t = 0, on the same scale as the column's `times`."""
    if (moment := parse_moment(text)) is None:
        raise InputError(
            f'{key}.time_origin: {text[:40]!r} is not a time. Write it like "09:30" or "2024-03-05 09:30".'
        )
    if moment.kind == "date":
        if column.kind != "date":
            raise InputError(f"{key}.time_origin: it has a date, but the file has none. Give just the time of day.")
        return float(column.in_own_zone(TimeColumn([moment], [f"{key}.time_origin"], date_order, key))[0])
    if column.kind == "duration" and (moment.kind == "duration" or moment.seconds <= times.max()):
        return moment.seconds
    if column.kind == "clock" and not column.wraps and moment.seconds <= times.min():
        return moment.seconds  # hours that are written on past 24:00 count from the same midnight
    # A time of day: its last occurrence that is neither after the data, nor over half a day into them.
    latest = min(times.max(), times.min() + DAY / 2)
    return float(latest - (latest - moment.seconds) % DAY)


def spelled(seconds: float, dated: bool, zone: int | None = None) -> str:
    """An instant on a column's scale, as time_origin takes it."""
    days, rest = divmod(seconds, DAY)
    where = None if zone is None else datetime.timezone(datetime.timedelta(seconds=zone))
    instant = datetime.datetime.fromordinal(int(days) if dated else 1) + datetime.timedelta(seconds=rest)
    return str(instant.replace(tzinfo=where) if dated else instant.time())
