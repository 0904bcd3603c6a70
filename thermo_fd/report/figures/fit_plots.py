"""The plots of `estimate`."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from thermo_fd.report.figures.drawing import BLUE, MOST_PANELS, ORANGE, Plots, label, panels
from thermo_fd.report.labels import Labels
from thermo_fd.results.record import Record

# More entries would hide the plot.
_MOST_IN_LEGEND = 8
# The panels grow as the square of the parameters.
_MOST_IN_CORNER = 8
# More error bars would merge into a blot.
_MOST_WITH_BARS = 400


class _File:
    """A file's rows as curves over time, or else as profiles along the axis on which they spread most."""

    def __init__(self, result: Record, number: int, labels: Labels) -> None:
        self.about, prefix = result["observations"][number], f"data{number}_"
        data = self._data = {n.removeprefix(prefix): a for n, a in result.arrays.items() if n.startswith(prefix)}
        points, self._labels = data["points"], labels
        axis, self._over_time = (
            int(np.ptp(points, axis=0).argmax()),
            "curves" in data or not np.ptp(points, axis=0).any(),
        )
        if self._over_time:
            ends, self.x_label = (data["times"], data.get("until", data["times"])), labels("time")
        else:
            ends = points[:, axis], data.get("to", points)[:, axis]
            self.x_label = labels("xyz"[axis], "depth" if points.shape[1] == 1 else None)
        self._along, self._reach = (ends[0] + ends[1]) / 2, np.abs(ends[1] - ends[0]) / 2
        self.y_label, self.log = labels.observed(self.about), self.about["residual"] == "log"
        self.caption = "Data against fit" if self._over_time else "Profile against fit"

    def groups(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each place or time, with its rows in order."""
        data = self._data
        keys, group = np.unique(
            data["points"] if self._over_time else data["times"][:, None], axis=0, return_inverse=True
        )
        start, unit = ("at ", self._labels.unit("x")) if self._over_time else ("t = ", self._labels.unit("time"))
        for number, key in enumerate(keys):
            rows = np.flatnonzero(group.ravel() == number)
            place = start + ", ".join(f"{x:g}" for x in key) + unit
            name = f"through {self.about['through']}" if "through" in self.about else place
            yield name, rows[np.argsort(self._along[rows])]

    def _error_bars(self, rows: np.ndarray) -> np.ndarray | None:
        if "std" not in self._data or len(rows) > _MOST_WITH_BARS:
            return None
        std = np.nan_to_num(self._data["std"][rows], posinf=0)
        return self._data["measured"][rows] * np.abs(np.expm1([-std, std])) if self.log else std

    def _bands(self, panel: Any, rows: np.ndarray, curve: tuple[np.ndarray, ...], colour: str, named: bool) -> None:
        """A band is known at the rows. Between them it follows the curve."""
        along, model, (x, y) = self._along[rows], self._data["model"][rows], curve
        inside = (along[0] <= x) & (x <= along[-1])
        for kind, name, alpha in (("band", "95% of new readings", 0.15), ("model_band", "95% for the model", 0.35)):
            if kind in self._data:
                ends = self._data[kind][:, rows]
                reach = [np.interp(x, along, end / model if self.log else end - model) for end in ends]
                style = {"color": colour, "alpha": alpha, "linewidth": 0, "label": name * named}
                panel.fill_between(x, *(y * np.array(reach) if self.log else y + reach), where=inside, **style)

    def draw(self, panel: Any, group: int, rows: np.ndarray, colour: str, name: str, explained: bool) -> None:
        """`explained` puts the fit and its bands in the legend."""
        data, along = self._data, self._along
        measured, limited = rows[~data["censored"][rows]], rows[data["censored"][rows]]
        spans = self._reach[measured] if self._reach.any() else None
        style = {"color": colour, "mfc": "white", "markersize": 4, "elinewidth": 0.7, "label": label(name, 44)}
        panel.errorbar(along[measured], data["measured"][measured], self._error_bars(measured), spans, "o", **style)
        if len(limited):
            panel.plot(
                along[limited], data["measured"][limited], "v", color=colour, label="below the limit" * explained
            )
        curve = (
            (data["curve_times"], data["curves"][:, group]) if "curves" in data else (along[rows], data["model"][rows])
        )
        joined = self._over_time or data["points"].shape[1] == 1
        panel.plot(*curve, "-" if joined else "+", color=colour, linewidth=1.2, label="fit" * explained)
        if joined:
            self._bands(panel, rows, curve, colour, explained)

    def draw_residuals(self, panel: Any, rows: np.ndarray, colour: str) -> None:
        panel.plot(self._along[rows], self._data["residuals"][rows], "o", color=colour, markersize=3)

    @property
    def measured(self) -> np.ndarray:
        return self._data["measured"]


def _finish(panel: Any, files: list[_File], count: int) -> None:
    panel.set(xlabel=label(files[0].x_label), ylabel=label(files[0].y_label))
    if files[0].log:
        measured = np.concatenate([file.measured for file in files])
        panel.set(yscale="log", ylim=(measured.min() / 2, 2 * measured.max()))
        if measured.max() < 100 * measured.min():
            panel.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")
    if count <= _MOST_IN_LEGEND:
        panel.legend()


def _one_file(file: _File) -> Any:
    figure, (values, errors) = panels(2, height=3.8)
    groups = list(file.groups())
    for k, (where, rows) in enumerate(groups):
        file.draw(values, k, rows, f"C{k % 8}", f"data, {where}", explained=not k)
        file.draw_residuals(errors, rows, f"C{k % 8}")
    _finish(values, [file], len(groups))
    errors.axhline(0, color="black", linewidth=0.6)
    errors.set(xlabel=label(file.x_label), ylabel=f"weighted {file.about['residual']} residual, fit − data")
    return figure


def _overlaid(files: list[_File]) -> Any:
    """Files that measure the same thing share a panel."""
    alike: dict[tuple[str, str, bool], list[_File]] = defaultdict(list)
    for file in files:
        alike[file.x_label, file.y_label, file.log].append(file)
    figure, axes = panels(len(alike), columns=2, height=3.8)
    for panel, members in zip(axes, alike.values(), strict=True):
        runs = [(file, *group) for file in members for group in enumerate(file.groups())]
        for k, (file, group, (where, rows)) in enumerate(runs):
            name = file.about.get("experiment", file.about["file"]) if len(members) > 1 else "data"
            file.draw(panel, group, rows, f"C{k % 8}", f"{name}, {where}", explained=len(runs) == 1)
        _finish(panel, members, len(runs))
    return figure


def _field(name: str, found: dict[str, Any], labels: Labels) -> Any:
    figure, (panel,) = panels(1, height=3.8)
    nodes, values, std = found["nodes"], np.array(found["values"]), np.array(found["std"], dtype=float)
    if len(nodes) == 1:
        panel.fill_between(nodes[0], values - 2 * std, values + 2 * std, alpha=0.3, label="± 2 std")
        panel.plot(nodes[0], values, label="estimate")
        panel.set(ylabel=label(labels(name)))
        panel.legend()
    else:
        plane = values.reshape(len(nodes[0]), len(nodes[1]), -1).mean(axis=2)
        figure.colorbar(panel.pcolormesh(*nodes[:2], plane.T, shading="gouraud"), ax=panel)
        panel.set(ylabel=label(labels("y")), title=label(labels(name)) + ", averaged over z" * (len(nodes) == 3))
    panel.set(xlabel=label(labels("x")))
    return figure


def fit_plots(result: Record, labels: Labels) -> Plots:
    numbers = [k for k in range(len(result["observations"])) if f"data{k}_model" in result.arrays][:MOST_PANELS]
    files = [_File(result, k, labels) for k in numbers]
    if len(files) > 1:
        yield "fits", "All the data, with the fit. Error bars are one standard deviation", _overlaid(files)
    for k, file in zip(numbers, files, strict=True):
        yield f"fit_{k + 1}", f"{file.caption}: {file.about['file']}", _one_file(file)
    for k, (name, found) in enumerate(result.summary.get("fields", {}).items(), 1):
        yield f"field_{k}", f"The estimated field {labels.name(name)}", _field(name, found, labels)


def corner_plot(result: Record, labels: Labels) -> Plots:
    """A parameter whose draws span more than a decade is shown by its logarithm."""
    names, draws = list(result["estimates"])[:_MOST_IN_CORNER], result.arrays["posterior_draws"]
    columns, best, titles = [], [], []
    for name, values in zip(names, draws.T, strict=False):
        wide = values.min() > 0 and np.quantile(values, 0.99) > 10 * np.quantile(values, 0.01)
        columns.append(np.log10(values) if wide else values)
        best.append(np.log10(result["estimates"][name]["value"]) if wide else result["estimates"][name]["value"])
        titles.append(label("log10 of " * bool(wide) + labels(name), 22))
    count, side = len(names), max(4.5, 1.7 * len(names) + 1.3)
    figure = Figure((side, side), dpi=100)
    margins = {"left": 1 / side, "bottom": 0.9 / side, "right": 1 - 0.25 / side, "top": 1 - 0.2 / side}
    grid = figure.add_gridspec(count, count, wspace=0.1, hspace=0.1, **margins)
    limits = [np.quantile(c, [0.001, 0.999]) + np.array([-0.05, 0.05]) * (np.ptp(c) or 1) for c in columns]
    for column, row in itertools.combinations_with_replacement(range(count), 2):
        panel = figure.add_subplot(grid[row, column], xlim=limits[column])
        if row == column:
            panel.hist(columns[row], 30, range=limits[row], histtype="stepfilled", color=BLUE, alpha=0.7)
            panel.axvline(best[row], color=ORANGE)
            panel.set_yticks([])
        else:
            panel.plot(columns[column], columns[row], ".", color=BLUE, markersize=2, alpha=0.25, rasterized=True)
            panel.plot(best[column], best[row], "+", color=ORANGE, markersize=9)
            panel.set_ylim(limits[row])
            panel.locator_params("y", nbins=4)
        panel.set(xlabel=titles[column], ylabel=titles[row] if row else "draws")
        panel.locator_params("x", nbins=3)
        panel.label_outer()
    yield "posterior", "The posterior, with the best fit in orange", figure
