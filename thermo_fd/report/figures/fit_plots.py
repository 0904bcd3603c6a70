"""The plots of `estimate`."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from thermo_fd.report.figures.campaign_plots import condition_plots
from thermo_fd.report.figures.drawing import BLUE, MOST_PANELS, ORANGE, Plots, label, panels
from thermo_fd.report.labels import Labels
from thermo_fd.results.record import Record

# More entries would hide the plot.
_MOST_IN_LEGEND = 8
# The panels grow as the square of the parameters.
_MOST_IN_CORNER = 8
# More rows than this are small pale dots with no error bars, which would merge into a blot and hide the fit.
_MOST_WITH_BARS = 150
# With more places or times than this, a curve for each would show nothing. The data are drawn against the model.
_MOST_GROUPS = 24
# More experiments than this get a small panel each, so many to a figure, in at most so many figures.
_MOST_OVERLAID = 4
_MULTIPLES = 24
_MOST_PAGES = 10
# Of more files than MOST_PANELS, only so many get a figure of their own.
_WORST_SHOWN = 6
_ARRAYS = ("times", "until", "points", "to", "measured", "censored", "model", "residuals", "std")
_CURVES = ("curve_times", "curves", "band", "model_band")


def _spans_decades(values: np.ndarray, share: float, under: float) -> bool:
    """Whether that share of the positive values lies under so much of the greatest, where an even axis loses them.

    Noise about zero does not count, and shows itself by negative values.
    """
    positive = values[values > 0]
    if (values < 0).any() or len(positive) < 3 or positive.max() < 100 * positive.min():
        return False
    return bool(np.quantile(positive, share) < under * positive.max())


def _is_wide(measured: np.ndarray) -> bool:
    return _spans_decades(measured, 0.2, 0.03)


class _File:
    """A file's rows as curves over time, or else as profiles along the axis on which they spread most.

    Rows that are `scattered` in both lie on neither.
    """

    def __init__(self, result: Record, number: int, labels: Labels) -> None:
        self.number, self.about, names = number, result["observations"][number], (*_ARRAYS, *_CURVES)
        data = self._data = {
            n: result.arrays[f"data{number}_{n}"] for n in names if f"data{number}_{n}" in result.arrays
        }
        points, self._labels = data["points"], labels
        axis, places, times = (
            int(np.ptp(points, axis=0).argmax()),
            len(np.unique(points, axis=0)),
            len(set(data["times"])),
        )
        self.scattered = min(places, times) > _MOST_GROUPS
        self._over_time = "curves" in data or places == 1 or self.scattered or times > max(places, _MOST_GROUPS)
        if self._over_time:
            ends, self.x_label = (data["times"], data.get("until", data["times"])), labels("time")
        else:
            ends = points[:, axis], data.get("to", points)[:, axis]
            self.x_label = labels("xyz"[axis], "depth" if points.shape[1] == 1 else None)
        self.along, self._reach = (ends[0] + ends[1]) / 2, np.abs(ends[1] - ends[0]) / 2
        self.y_label, self.log = labels.observed(self.about), self.about["residual"] == "log"
        self.caption = "Data against fit" if self._over_time else "Profile against fit"
        self.name = self.about.get("experiment", self.about["file"])
        self.title = self.about["file"] + f", experiment {self.name}" * ("experiment" in self.about)

    def groups(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each place or time, with its rows in order."""
        data = self._data
        keys, group = np.unique(
            data["points"] if self._over_time else data["times"][:, None], axis=0, return_inverse=True
        )
        start, unit = ("at ", self._labels.unit("x")) if self._over_time else ("t = ", self._labels.unit("time"))
        for number, key in enumerate(keys):
            rows = np.flatnonzero(group.ravel() == number)
            place = "well mixed" if "vessel" in self.about else start + ", ".join(f"{x:g}" for x in key) + unit
            name = f"through {self.about['through']}" if "through" in self.about else place
            yield name, rows[np.argsort(self.along[rows])]

    def _error_bars(self, rows: np.ndarray) -> np.ndarray | None:
        if "std" not in self._data:
            return None
        std = np.nan_to_num(self._data["std"][rows], posinf=0)
        return self._data["measured"][rows] * np.abs(np.expm1([-std, std])) if self.log else std

    def _bands(self, panel: Any, rows: np.ndarray, curve: tuple[np.ndarray, ...], colour: str, named: bool) -> None:
        """A band is known at the rows. Between them it follows the curve."""
        along, model, (x, y) = self.along[rows], self._data["model"][rows], curve
        inside = (along[0] <= x) & (x <= along[-1])
        for kind, name, alpha in (("band", "95% of new readings", 0.15), ("model_band", "95% for the model", 0.35)):
            if kind in self._data:
                ends = self._data[kind][:, rows]
                reach = [np.interp(x, along, end / model if self.log else end - model) for end in ends]
                style = {"color": colour, "alpha": alpha, "linewidth": 0, "label": name * named}
                panel.fill_between(x, *(y * np.array(reach) if self.log else y + reach), where=inside, **style)

    def _readings(self, panel: Any, rows: np.ndarray, colour: str, name: str) -> None:
        x, y = self.along[rows], self._data["measured"][rows]
        name = " " * name.startswith("_") + name  # or the legend would leave it out
        if len(rows) > _MOST_WITH_BARS:
            panel.plot(x, y, **_dots(colour, len(rows)))
            panel.plot([], [], ".", color=colour, label=name)  # one such dot would not show in the legend
            return
        style = {"color": colour, "mfc": "white", "markersize": 4, "elinewidth": 0.7, "label": name}
        panel.errorbar(x, y, self._error_bars(rows), self._reach[rows] if self._reach.any() else None, "o", **style)

    def draw(self, panel: Any, group: int, rows: np.ndarray, colour: str, name: str, explained: bool) -> None:
        """`explained` puts the fit and its bands in the legend."""
        data, along = self._data, self.along
        self._readings(panel, rows[~data["censored"][rows]], colour, label(name, 44))
        if len(limited := rows[data["censored"][rows]]):
            panel.plot(
                along[limited], data["measured"][limited], "v", color=colour, label="below the limit" * explained
            )
        curve = (
            (data["curve_times"], data["curves"][:, group]) if "curves" in data else (along[rows], data["model"][rows])
        )
        joined = self._over_time or data["points"].shape[1] == 1
        ink = 0.45 * np.array(to_rgb(colour)) if len(rows) > _MOST_WITH_BARS else colour
        panel.plot(*curve, "-" if joined else "+", color=ink, linewidth=1.2, zorder=3, label="fit" * explained)
        if joined:
            self._bands(panel, rows, curve, colour, explained)

    def draw_against_model(self, panel: Any) -> None:
        model, ends = self._data["model"], np.array([self.measured.min(), self.measured.max()])
        panel.plot(model, self.measured, label="data", **_dots(BLUE, len(model)))
        panel.plot(ends, ends, color="black", linewidth=1, zorder=3, label="a perfect fit")
        panel.set(xlabel=label(f"fitted {self.y_label}"), ylabel=label(self.y_label))
        if self.log or _is_wide(self.measured):
            limits = self.measured[self.measured > 0].min() / 2, 2 * ends[1]
            panel.set(xscale="log", yscale="log", xlim=limits, ylim=limits)

    def draw_residuals(self, panel: Any, rows: np.ndarray, colour: str) -> None:
        x, y = self.along[rows], self._data["residuals"][rows]
        few = {"marker": "o", "linestyle": "", "color": colour, "markersize": 3}
        panel.plot(x, y, **(_dots(colour, len(x)) if len(x) > _MOST_WITH_BARS else few))

    @property
    def measured(self) -> np.ndarray:
        return self._data["measured"]


def _dots(colour: str, count: int) -> dict[str, Any]:
    pale = {"alpha": float(np.clip(20 / count**0.5, 0.15, 0.6)), "markersize": 3.5 if count < 2000 else 2}
    return {"marker": ".", "linestyle": "", "color": colour, "mew": 0, "zorder": 0.5, "rasterized": True, **pale}


def _logarithmic(panel: Any, axis: str, values: np.ndarray) -> None:
    """Zeros stay in view, on a short even stretch under the least positive value."""
    low, high = values[values > 0].min(), values.max()
    if values.min() > 0:
        panel.set(**{f"{axis}scale": "log", f"{axis}lim": (low / 2, 2 * high)})
    else:
        getattr(panel, f"set_{axis}scale")("symlog", linthresh=10 ** np.floor(np.log10(low)), linscale=0.5)
        panel.set(**{f"{axis}lim": (-low / 10, 2 * high)})
    if high < 100 * low:
        getattr(panel, f"{axis}axis").set(
            major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=""
        )


def _along(panel: Any, files: list[_File]) -> None:
    panel.set(xlabel=label(files[0].x_label))
    if _spans_decades(along := np.concatenate([file.along for file in files]), 0.5, 0.06):
        _logarithmic(panel, "x", along)


def _finish(panel: Any, files: list[_File], count: int, even: bool = False) -> None:
    """`count` is that of the legend's entries. With `even`, only log residuals make the values' axis logarithmic."""
    _along(panel, files)
    panel.set(ylabel=label(files[0].y_label))
    measured = np.concatenate([file.measured for file in files])
    if files[0].log or (not even and _is_wide(measured)):
        _logarithmic(panel, "y", measured)
    if 0 < count <= _MOST_IN_LEGEND:
        panel.legend()


def _alone(panel: Any, file: _File, explained: bool, even: bool = False) -> None:
    if file.scattered:
        file.draw_against_model(panel)
        return
    groups, name = list(file.groups()), file.about.get("experiment", "data")
    for k, (where, rows) in enumerate(groups):
        file.draw(panel, k, rows, f"C{k % 8}", f"{name}, {where}", explained=explained and not k)
    _finish(panel, [file], len(groups) if explained or len(groups) > 1 else 0, even)


def _one_file(file: _File) -> Any:
    figure, (values, errors) = panels(2, height=3.8)
    _alone(values, file, explained=True)
    for k, rows in enumerate([np.arange(len(file.along))] if file.scattered else [rows for _, rows in file.groups()]):
        file.draw_residuals(errors, rows, f"C{k % 8}")
    errors.axhline(0, color="black", linewidth=0.6)
    errors.set(ylabel=f"weighted {file.about['residual']} residual, fit − data")
    _along(errors, [file])
    return figure


def _alike(files: list[_File]) -> list[list[_File]]:
    """Those that measure the same thing."""
    found: dict[tuple[Any, ...], list[_File]] = defaultdict(list)
    for file in files:
        found[file.x_label, file.y_label, file.log, file.scattered and file].append(file)
    return list(found.values())


def _overlaid(files: list[_File]) -> Any:
    figure, axes = panels(len(alike := _alike(files)), columns=2, height=3.8)
    for panel, members in zip(axes, alike, strict=True):
        if members[0].scattered:
            members[0].draw_against_model(panel)
            panel.set_title(label(members[0].name))
            continue
        runs = [(file, *group) for file in members for group in enumerate(file.groups())]
        for k, (file, group, (where, rows)) in enumerate(runs):
            name = file.name if len(members) > 1 or "experiment" in file.about else "data"
            file.draw(panel, group, rows, f"C{k % 8}", f"{name}, {where}", explained=len(runs) == 1)
        _finish(panel, members, len(runs))
    return figure


def _small_multiples(files: list[_File]) -> Plots:
    """Among its like, a file whose noise happens to stay above zero does not get a logarithmic axis."""
    ordered, even = list[_File](), dict[_File, bool]()
    for members in _alike(files):
        ordered += members
        even |= dict.fromkeys(members, 2 * sum(file.measured.min() < 0 for file in members) > len(members))
    for page, first in zip(range(1, _MOST_PAGES + 1), range(0, len(ordered), _MULTIPLES), strict=False):
        shown = ordered[first : first + _MULTIPLES]
        figure, axes = panels(len(shown), columns=3, height=2.3)
        for panel, file in zip(axes, shown, strict=True):
            _alone(panel, file, explained=False, even=even[file])
            panel.set_title(label(file.name, 34, 2))
        caption = "Each experiment, with its fit and 95% bands"
        caption += f": {first + 1} to {first + len(shown)} of {len(ordered)}" * (len(ordered) > _MULTIPLES)
        yield "fits" + f"_{page}" * (page > 1), caption, figure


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
    files = [_File(result, k, labels) for k in range(len(result["observations"])) if f"data{k}_model" in result.arrays]
    experiments = {file.about.get("experiment") for file in files}
    curves = (sum(len(list(file.groups())) for file in members if not file.scattered) for members in _alike(files))
    if (
        len(experiments) > _MOST_OVERLAID
        or len(files) > MOST_PANELS
        or (len(experiments) > 1 and max(curves) > _MOST_IN_LEGEND)
    ):
        yield from _small_multiples(files)
    elif len(files) > 1:
        yield "fits", "All the data, with the fit. Error bars are one standard deviation", _overlaid(files)
    yield from condition_plots(result, labels)
    many = len(files) > MOST_PANELS
    for file in sorted(files, key=lambda file: file.about["r_squared"] or 0)[:_WORST_SHOWN] if many else files:
        caption = f"{file.caption}: {file.title}" + f". It is among the {_WORST_SHOWN} with the least R²" * many
        yield f"fit_{file.number + 1}", caption, _one_file(file)
    for k, (name, found) in enumerate(result.summary.get("fields", {}).items(), 1):
        yield f"field_{k}", f"The estimated field {labels.name(name)}", _field(name, found, labels)


def corner_plot(result: Record, labels: Labels) -> Plots:
    """A parameter whose draws span more than a decade is shown by its logarithm. Shared ones come first."""
    draws = dict(zip(result["estimates"], result.arrays["posterior_draws"].T, strict=False))
    names = sorted(draws, key=lambda name: "parameter" in result["estimates"][name])[:_MOST_IN_CORNER]
    columns, best, titles = [], [], []
    for name, values in ((name, draws[name]) for name in names):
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
