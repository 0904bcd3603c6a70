"""The plot of a solved flow: its head, and where the water goes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.transforms import IdentityTransform, blended_transform_factory
from matplotlib.tri import LinearTriInterpolator, Triangulation

from thermo_fd.model.fields import HEAD
from thermo_fd.report.figures.drawing import Plots, field, frame_map, label, near_the_middle_plane, panels, triangles_of
from thermo_fd.report.labels import Labels

# Streamlines are traced through the flux at this many points along each axis.
_GRID = 160
# More arrows would hide the head.
_MOST_ARROWS = 300
# A flux under this share of the largest is rounding, and has no direction worth drawing.
_STAGNANT = 1e-9


def _profiles(arrays: Mapping[str, np.ndarray], labels: Labels) -> Any:
    figure, (head, flux) = panels(2, height=3.0)
    field(head, arrays["points"], arrays["cells"], arrays[HEAD], label(labels(HEAD)), labels)
    field(flux, arrays["points"], arrays["cells"], arrays["darcy_flux"][0], "Darcy flux", labels)
    flux.axhline(0, color="black", linewidth=0.6)  # or a uniform flux would show its rounding
    return figure


def _streamlines(panel: Any, mesh: Triangulation, flux: np.ndarray) -> None:
    """They are traced on a grid that is even as it is drawn, and keeps off the walls."""
    scale, shares = panel.xaxis.get_transform(), (np.arange(_GRID) + 0.5) / _GRID
    drawn, y = (along.min() + np.ptp(along) * shares for along in (scale.transform(mesh.x), mesh.y))
    x = scale.inverted().transform(drawn)
    u, v = (LinearTriInterpolator(mesh, part)(*np.meshgrid(x, y)) for part in flux)
    speed = np.ma.hypot(u, v)
    u, v = (np.ma.masked_where(speed <= _STAGNANT * speed.max(), part) for part in (u, v))
    transform = blended_transform_factory(scale.inverted(), IdentityTransform()) + panel.transData
    style = {"color": "white", "linewidth": 0.7, "density": 0.6, "arrowsize": 0.8}
    panel.streamplot(drawn, y, u / np.gradient(x, drawn), v, transform=transform, **style)


def _flow_net(arrays: Mapping[str, np.ndarray], labels: Labels) -> Any:
    figure, (panel,) = panels(1, height=3.6)
    mesh, flux = Triangulation(*arrays["points"].T, triangles_of(arrays["cells"])), arrays["darcy_flux"]
    figure.colorbar(panel.tricontourf(mesh, arrays[HEAD], 14), ax=panel, label=label(labels(HEAD)))
    frame_map(panel, arrays["points"], f"largest Darcy flux {np.hypot(*flux).max():.3g}", labels)
    if flux.any():
        _streamlines(panel, mesh, flux)
    return figure


def _middle_plane(arrays: Mapping[str, np.ndarray], labels: Labels) -> Any:
    figure, (panel,) = panels(1, height=3.6)
    points, near = arrays["points"], np.flatnonzero(near_the_middle_plane(arrays["points"]))
    field(panel, points, arrays["cells"], arrays[HEAD], label(labels(HEAD)), labels)
    near = np.random.default_rng(0).permutation(near)[:_MOST_ARROWS]
    if (flux := arrays["darcy_flux"][:2, near]).any():
        panel.quiver(*points[near, :2].T, *flux, angles="xy", color="white", edgecolor="black", linewidth=0.3)
    return figure


def flow_plots(arrays: Mapping[str, np.ndarray], labels: Labels, when: str) -> Plots:
    """A failed run may have left no flow to draw."""
    draw, caption = {
        1: (_profiles, "Head and Darcy flux"),
        2: (_flow_net, "Head and streamlines"),
        3: (_middle_plane, "Head, and the Darcy flux along the middle plane,"),
    }[arrays["points"].shape[1]]
    if np.isfinite(arrays[HEAD]).all() and np.isfinite(arrays["darcy_flux"]).all():
        yield "flow", f"{caption} {when}", draw(arrays, labels)
