"""What each experiment of a campaign found, against its conditions."""

import itertools
from collections import defaultdict
from typing import Any

import numpy as np

from thermo_fd.report.figures.drawing import BLUE, MOST_PANELS, Plots, label, panels
from thermo_fd.report.labels import Labels
from thermo_fd.results.record import Record

# More names than this would cover one another.
_MOST_NAMED_POINTS = 16
_MOST_NAMED_TICKS = 24
# Positive values whose ratio is wider get a logarithmic axis.
_WIDEST_LINEAR = 30


def _own_numbers(result: Record) -> dict[str, dict[str, Any]]:
    """By parameter or definition, and then by experiment."""
    found: dict[str, dict[str, Any]] = defaultdict(dict)
    for entry in (*result["estimates"].values(), *result.summary.get("derived", {}).values()):
        if entry.get("experiment") is not None and entry["value"] is not None:
            found[entry["parameter"]][entry["experiment"]] = entry
    return found


def _conditions(result: Record, names: list[str]) -> dict[str | None, np.ndarray]:
    """Those that differ between these experiments. With none, they stand in a row, under None."""
    given = [result["experiments"][name]["set"] for name in names]
    columns = {key: np.array([own.get(key) for own in given], dtype=float) for key in given[0]}
    varied = {key: values for key, values in columns.items() if np.ptp(values) > 0}
    return {**varied} or {None: np.arange(len(names))}


def _scale(values: np.ndarray) -> str:
    return "log" if 0 < _WIDEST_LINEAR * values.min() < values.max() else "linear"


def _points(panel: Any, x: np.ndarray, entries: list[dict[str, Any]]) -> np.ndarray:
    """A side with no limit would flatten all the other bars, so it gets none, and the mark is hollow."""
    values = np.array([entry["value"] for entry in entries])
    ends = np.array([entry.get("interval", [None, None]) for entry in entries], dtype=float).T
    sides = np.isnan(ends) | [[side in entry.get("no_limit", ()) for entry in entries] for side in ("lower", "upper")]
    panel.errorbar(x, values, np.where(sides, 0, np.abs(ends - values)), fmt="o", color=BLUE, markersize=4)
    loose = sides.any(axis=0)
    if loose.any():
        panel.plot(
            x[loose], values[loose], "o", color=BLUE, mfc="white", markersize=4, zorder=3, label="no limit where no bar"
        )
        panel.legend()
    panel.set_yscale(_scale(values[~loose]) if values.min() > 0 and not loose.all() else "linear")
    return values


def _name_points(panel: Any, names: list[str], x: np.ndarray, y: np.ndarray) -> None:
    panel.margins(x=0.12)
    for name, place in zip(names, zip(x, y, strict=True), strict=True):
        panel.annotate(label(name, 18, 2), place, (4, 2), textcoords="offset points", fontsize=6.5, color="#555555")


def _name_ticks(panel: Any, names: list[str]) -> None:
    stride = -(-len(names) // _MOST_NAMED_TICKS)
    ticks = [label(name, 18, 2) for name in names[::stride]]
    slanted = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if sum(map(len, ticks)) > 40 else {}
    panel.set_xticks(range(0, len(names), stride), ticks, fontsize=7, **slanted)
    panel.set_xlabel("" if slanted else "experiment")
    if slanted:
        panel.figure.subplots_adjust(bottom=0.95 / panel.figure.get_figheight())


def condition_plots(result: Record, labels: Labels) -> Plots:
    numbers = _own_numbers(result) if "experiments" in result else {}
    wanted = [(name, *pair) for name, own in numbers.items() for pair in _conditions(result, list(own)).items()]
    for page, first in zip(itertools.count(1), range(0, len(wanted), MOST_PANELS)):
        shown = wanted[first : first + MOST_PANELS]
        figure, axes = panels(len(shown), columns=2, height=3.2)
        for panel, (name, condition, x) in zip(axes, shown, strict=True):
            values, names = _points(panel, x, list(numbers[name].values())), list(numbers[name])
            panel.set_ylabel(label(labels(name)))
            if condition is None:
                _name_ticks(panel, names)
                continue
            panel.set(xlabel=label(labels(condition)), xscale=_scale(x))
            if len(names) <= _MOST_NAMED_POINTS:
                _name_points(panel, names, x, values)
        caption = "Each experiment's own numbers against its conditions, with 95% intervals"
        yield "conditions" + f"_{page}" * (page > 1), caption, figure
