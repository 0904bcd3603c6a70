"""One clock for the files of an experiment, so that a logger which was started later begins later."""

from collections.abc import Iterable, Sequence

import numpy as np

from thermo_fd.inputs.data.sheet import Sheet
from thermo_fd.inputs.data.times import DAY, spelled
from thermo_fd.model.formulas.expressions import Origin

_OWN_ORIGIN = "If that is wrong, give it a time_origin."


def described(origin: Origin) -> str:
    return f"t = 0 is {spelled(origin.seconds, origin.dated, origin.zone)}, as in {origin.file}"


def stated_origins(sheets: Iterable[Sheet]) -> list[Origin]:
    return [sheet.origin for sheet in sheets if sheet.origin and sheet.origin.certain]


def _lateness(origin: Origin, origins: Sequence[Origin]) -> float:
    """Least for the earliest. Without dates, that is the time of day which all the others follow soonest."""
    if all(other.dated for other in origins):
        return origin.seconds - (origin.zone or 0) * all(other.zone is not None for other in origins)
    return max((other.seconds - origin.seconds) % DAY for other in origins)


def _times(sheet: Sheet) -> np.ndarray:
    return sheet.evaluate("time")[sheet.complete]


def _is_another_run(sheet: Sheet, end: float) -> bool:
    """A series that lies wholly outside the run cannot be on its clock."""
    times = _times(sheet)
    return bool(np.ptp(times) > 0 and (times.min() >= end or times.max() <= 0))


def _needs_no_word(own: Origin, shared: Origin, clocks: Sequence[Origin]) -> bool:
    """Dates leave no doubt of how two files lie in time, but a first row need not be the start of the experiment."""
    comparable = own.dated and shared.dated and (own.zone is None) == (shared.zone is None)
    alone = len({clock.seconds for clock in clocks}) == 1
    return own.file == shared.file or (shared.certain and comparable and alone)


def _joined(sheet: Sheet, own: Origin, clocks: Sequence[Origin], end: float) -> Sheet:
    """The sheet on the first of the clocks that suits it, or else on its own."""
    for clock in clocks:
        if not _is_another_run(moved := sheet.counted_from(clock), end):
            if not (np.array_equal(_times(moved), _times(sheet)) or _needs_no_word(own, clock, clocks)):
                moved.remarks.append(
                    f"{described(clock)}, so this file begins at t = {_times(moved).min():g}. {_OWN_ORIGIN}"
                )
            return moved
    if clocks:
        sheet.remarks.append(
            f"no row lies within the run if {described(clocks[0])}. So it was taken for another run, which starts "
            f"at its own first row. {_OWN_ORIGIN}"
        )
    return sheet


def _advise(sheet: Sheet, clock: Origin) -> None:
    """Beside a file with a clock, a sheet's own first time would be the wrong origin to suggest."""
    sheet.remarks = [remark for remark in sheet.remarks if remark not in sheet.guesses_of_durations]
    sheet.remarks.append(
        f"its times were read as durations, though {described(clock)}. If they are times of day, "
        f'set time_origin to "{spelled(clock.seconds, dated=False)}". If not, set it to "0:00".'
    )


def on_one_clock(sheets: Sequence[Sheet], known: Iterable[Origin], end: float) -> list[Sheet]:
    """Each sheet with no origin of its own takes one that is known or stated, or else the earliest sheet's first row.

    `end` is the length of the run.
    """
    clocks, found = [*known, *stated_origins(sheets)], list(sheets)
    free = {k: sheet.origin for k, sheet in enumerate(sheets) if sheet.origin and not sheet.origin.certain}
    for k in sorted(free, key=lambda k: _lateness(free[k], list(free.values()))):
        found[k] = _joined(sheets[k], free[k], clocks, end)
        if found[k] is sheets[k]:
            clocks.append(free[k])
    for sheet in found:
        if clocks and sheet.guesses_of_durations:
            _advise(sheet, clocks[0])
    return found
