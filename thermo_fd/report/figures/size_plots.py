"""The plots of a run with size classes: its distributions, and the fields as sums over the sizes."""

from typing import Any

import numpy as np
from matplotlib import colormaps

from thermo_fd.model.fields import COLLOID, Families, Family
from thermo_fd.report.figures.drawing import MOST_PANELS, Plots, label, panels
from thermo_fd.report.labels import Labels

Arrays = dict[str, np.ndarray]

# Under this share of the greatest mass, there is too little to draw or to take a mean size of.
_VISIBLE = 1e-3
_PLACES = 6


def _name(family: Family, labels: Labels) -> str:
    return {"u": "mobile", "v": "deposited"}.get(family.name) or f"on {labels.name(family.name)}"


def mass_label(family: Family, labels: Labels) -> str:
    return labels(family.name, f"mass in monomers, {_name(family, labels)}")


def size_sums(families: Families, arrays: Arrays, labels: Labels) -> dict[str, np.ndarray]:
    """For each family of colloids that is there, its mass and its mean size at each vertex, by their labels."""
    found = {}
    for family in (family for family in families.of_kind(*COLLOID) if arrays[family.name].any()):
        mass, second = (family.sizes**power @ arrays[family.name] for power in (1, 2))
        found[mass_label(family, labels)] = mass
        enough = mass > _VISIBLE * np.abs(mass).max()
        found[f"mean size by mass, {_name(family, labels)}"] = np.where(
            enough, second / np.where(enough, mass, 1), np.nan
        )
    return found


def _distributions(panel: Any, arrays: Arrays, contents: np.ndarray, names: list[str]) -> None:
    """As mass in each doubling of size, so that equal areas on the logarithmic axis are equal masses."""
    sizes = arrays["class_sizes"]
    masses = contents * sizes**2 * np.log(2) / arrays["class_widths"]
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(names)))
    for mass, name, colour in zip(masses, names, colours, strict=True):
        panel.plot(sizes, mass, color=colour, label=label(name))
    seen = sizes[
        (masses > _VISIBLE * masses.max(axis=1, keepdims=True)).any(axis=0) & (masses > 1e-9 * masses.max()).any(axis=0)
    ]
    panel.set(xscale="log", xlim=(1, 2 * seen.max(initial=1)), xlabel="cluster size, in monomers")
    panel.legend(loc="upper right", ncols=3, columnspacing=1, handlelength=1.2)
    panel.set_ylim(0, 1.45 * masses.max() if masses.max() > 0 else 1)


def size_plots(families: Families, arrays: Arrays, labels: Labels, when: str) -> Plots:
    colloids, history = families.of_kind(*COLLOID), arrays["size_history"]
    shown = [k for k in range(len(colloids)) if history.size and history[:, k].any()][:MOST_PANELS]
    if not shown:
        return
    figure, axes = panels(len(shown), columns=2, height=3.4)
    for panel, k in zip(axes, shown, strict=True):
        times = [f"t = {float(f'{time:.3g}'):g}{labels.unit('time')}" for time in arrays["size_times"]]
        _distributions(panel, arrays, history[:, k], times)
        panel.set(title=label(_name(colloids[k], labels)), ylabel="monomers in the domain,\nper doubling of size")
    yield "sizes", "Size distributions over time", figure

    x = arrays["points"][:, 0]
    if arrays["points"].shape[1] > 1 or are_uniform([colloids[k].sizes @ arrays[colloids[k].name] for k in shown]):
        return
    places = list(dict.fromkeys(np.abs(x - np.linspace(x.min(), x.max(), _PLACES)[:, None]).argmin(axis=1)))
    figure, axes = panels(len(shown), columns=2, height=3.4)
    for panel, k in zip(axes, shown, strict=True):
        names = [f"x = {x[place]:.3g}{labels.unit('x')}" for place in places]
        _distributions(panel, arrays, arrays[colloids[k].name].T[places], names)
        panel.set(title=label(_name(colloids[k], labels)), ylabel="concentration of monomers,\nper doubling of size")
    yield "size_profiles", f"Size distributions along the column {when}", figure


def are_uniform(fields: list[np.ndarray]) -> bool:
    known = [field[np.isfinite(field)] for field in fields]
    return all(np.ptp(values) <= 1e-9 * np.abs(values).max() for values in known if len(values))
