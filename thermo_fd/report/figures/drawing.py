"""The pieces that the plots share."""

import math
import textwrap
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import cycler
from matplotlib.figure import Figure

from thermo_fd.markup import printable
from thermo_fd.model.fields import Families
from thermo_fd.report.labels import Labels

BLUE = "#0072b2"
ORANGE = "#d55e00"
GREEN = "#009e73"
STYLE = {
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#8c564b"]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 4),
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "pdf.fonttype": 42,
    "svg.hashsalt": "thermo_fd",
    "text.usetex": False,
}
# Each plot comes as its file name, its caption and its figure.
Plots = Iterator[tuple[str, str, Any]]
MOST_PANELS = 12
# Stands for the middle of a label that is too long.
CUT = "[…]"
# A mesh with more is slow to draw, so its values are binned.
_MOST_TRIANGLES = 40_000
# The bins along each axis.
_RASTER = 100
# With a wider ratio of radii, what happens at a well would not show on an even scale.
_MOST_EVEN_RADII = 50


def label(name: str, width: int = 34, most_lines: int = 4) -> str:
    """A user's name as literal text, since matplotlib reads $...$ as a formula. Its end, the unit, always shows."""
    text = printable(name)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    width = width * len(text) // (len(text) + wide) if wide else width
    lines = textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)
    if any(len(line) > width + 3 for line in lines):
        lines = textwrap.wrap(text, width)
    if len(lines) > most_lines:
        lines[most_lines - 1 :] = [CUT + text[-width:]]
    return "\n".join(lines).replace("$", r"\$")


def panels(count: int, columns: int = 3, height: float = 2.7) -> tuple[Any, list[Any]]:
    """A figure with fixed margins. An automatic layout would take longer than the drawing."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    width, tall = 3.5 * columns if columns > 2 else 4.6 * columns + 1, rows * height + 0.2
    figure = Figure((width, tall), dpi=100)
    margins = {"left": 1.1 / width, "right": 1 - 0.4 / width, "bottom": 0.55 / tall, "top": 1 - 0.45 / tall}
    figure.subplots_adjust(wspace=0.55 if columns > 2 else 0.28, hspace=0.95 / (height - 0.95), **margins)
    grid = figure.add_gridspec(rows, columns)
    axes = [figure.add_subplot(grid[k]) for k in range(count)]
    for panel in axes:
        panel.locator_params(nbins=5)
    return figure, axes


def bars(axes: Any, names: Sequence[str], values: Sequence[float], offset: float = 0, **style: Any) -> None:
    axes.barh(np.arange(len(names)) + offset, values, **style)
    ticks = [label(name, min(28, max(11, 2 * len(name) // 3)), most_lines=2) for name in names]
    axes.set_yticks(range(len(names)), ticks, fontsize=8)
    axes.set_ylim(len(names) - 0.4, -0.6)


def triangles_of(cells: np.ndarray) -> np.ndarray:
    return cells if cells.shape[1] == 3 else np.vstack([cells[:, :3], cells[:, [0, 2, 3]]])


def near_the_middle_plane(points: np.ndarray) -> np.ndarray:
    distance = np.abs(points[:, 2] - (points[:, 2].min() + points[:, 2].max()) / 2)
    return distance <= np.quantile(distance, min(1, 0.5 * len(points) ** (-1 / 3) + 8 / len(points)))


def x_scale(points: np.ndarray, labels: Labels) -> str:
    return "log" if labels.x_is_radius and 0 < _MOST_EVEN_RADII * points[:, 0].min() < points[:, 0].max() else "linear"


def frame_map(axes: Any, points: np.ndarray, title: str, labels: Labels) -> None:
    low, high = points.min(axis=0), points.max(axis=0)
    if is_log := x_scale(points, labels) == "log":
        axes.set_xscale("log")
    aspect = "equal" if not is_log and 0.25 < (high[0] - low[0]) / (high[1] - low[1]) < 4 else "auto"
    axes.set(xlabel=label(labels("x")), ylabel=label(labels("y")))
    axes.set(title=title, aspect=aspect, xlim=(low[0], high[0]), ylim=(low[1], high[1]))


def field(axes: Any, points: np.ndarray, cells: np.ndarray, values: np.ndarray, name: str, labels: Labels) -> None:
    """A curve in 1D, a map in 2D, and in 3D a map of the vertices nearest the middle plane."""
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        axes.plot(points[order, 0], values[order])
        axes.set(xlabel=label(labels("x")), ylabel=name)
        if x_scale(points, labels) == "log":
            axes.set_xscale("log")
        return
    low, high = points.min(axis=0), points.max(axis=0)
    if points.shape[1] == 3:
        near = near_the_middle_plane(points)
        size = 25_000 / max(near.sum(), 100)
        image = axes.scatter(*points[near, :2].T, c=values[near], s=size, marker="s", linewidths=0)
        name += f" near z = {(low[2] + high[2]) / 2:.3g}"
    elif len(cells) > _MOST_TRIANGLES and x_scale(points, labels) == "linear":
        sums, counts = (np.histogramdd(points, _RASTER, weights=w)[0] for w in (values, None))
        image = axes.imshow((sums / counts).T, origin="lower", extent=(low[0], high[0], low[1], high[1]))
    else:
        # Matplotlib puts smoothly shaded triangles in the wrong place on a logarithmic axis.
        shading = "flat" if x_scale(points, labels) == "log" else "gouraud"
        image = axes.tripcolor(*points.T, triangles_of(cells), values, shading=shading)
    frame_map(axes, points, name, labels)
    axes.figure.colorbar(image, ax=axes)


def fields_shown(families: Families, state: Mapping[str, np.ndarray]) -> list[str]:
    """Of each family, the smallest and the largest size that are not zero. A uniform temperature is left out too."""
    names: list[str] = []
    for family in families:
        present = [name for name in family.fields if np.any(state[name])]
        if present and not (
            family.kind == "heat" and np.ptp(state[present[0]]) <= 1e-9 * np.abs(state[present[0]]).max()
        ):
            names += dict.fromkeys((present[0], present[-1]))
    return names[:MOST_PANELS]
