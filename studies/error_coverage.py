"""Is a quantity's stated error at least its true one, and not much more? Each case has an independent answer."""

import argparse
import json
import tempfile
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate, linalg, special

import thermo_fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--out", type=Path, default=Path("results/error_coverage"), help="the folder for the figure and the table"
)
parser.add_argument("--quick", action="store_true", help="a small version")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)
warnings.simplefilter("ignore", thermo_fd.ResultWarning)

REFERENCE = Path(__file__).parent.parent / "tests" / "reference"
# The spectral and the finite-volume values are good to this share, so a smaller miss is not known to be the run's.
GOOD_TO = 2e-5
# A run is resolved if no quantity is ever off by this share. That is 2.5 times under the share that gets a warning.
RESOLVED = 0.02
Known = tuple[thermo_fd.Case, dict[str, float]]
scratch = tempfile.TemporaryDirectory()


def slab(dimension: int, D: float, A: float, B: float) -> Known:
    """The lowest mode of a box with absorbing walls follows a 2 × 2 matrix exponential."""
    tables = {
        "mesh": {"shape": ("interval", "rectangle")[dimension - 1], "size": [1] * dimension, "cells": [16] * dimension},
        "time": {"end": 0.5, "step": 0.025},
        "model": {"species": 1, "D": D, "A": A, "B": B},
        "initial": {"u": "*".join(f"sin(pi*{axis})" for axis in "xy"[:dimension])},
        "quantities": {"deposit": {"integral": "v1"}, "middle": {"value": "u1", "at": [0.5] * dimension}},
    }
    u, v = linalg.expm(0.5 * np.array([[-D * dimension * np.pi**2 - A, B], [A, -B]]))[:, 0]
    return thermo_fd.load_case(tables), {"deposit": v * (2 / np.pi) ** dimension, "middle": u}


def front(D: float, cells: int) -> Known:
    """Ogata and Banks's solution, read long before the front reaches the outlet."""
    places = {"behind": 0.4, "ahead": 0.6}
    tables = {
        "mesh": {"shape": "interval", "size": [2], "cells": [cells]},
        "time": {"end": 0.5, "step": 0.005},
        "model": {"species": 1, "D": D, "velocity": [1]},
        "boundary": {"left": {"u": {"value": 1}}, "right": {"u": "outflow"}},
        "quantities": {name: {"value": "u1", "at": [x]} for name, x in places.items()},
    }
    near, far = ((np.array(list(places.values())) + shift) / np.sqrt(2 * D) for shift in (-0.5, 0.5))
    exact = (special.erfc(near) + np.exp(-(near**2)) * special.erfcx(far)) / 2
    return thermo_fd.load_case(tables), dict(zip(places, exact, strict=True))


def reference(name: str, cells: list[int], steps: int) -> Known:
    """The values are a spectral solver's."""
    case = thermo_fd.load_case(REFERENCE / f"{name}.toml")
    exact = json.loads((REFERENCE / f"{name}.json").read_text())["quantities"]
    return thermo_fd.load_case(case, {"mesh.cells": cells, "time.step": case.time.end / steps}), exact


def steady(mesh: dict, D: float | str, walls: dict, quantities: dict) -> thermo_fd.Case:
    """Diffusion, for long enough to settle."""
    tables = {"mesh": mesh, "time": {"end": 40, "step": 1}, "model": {"species": 1, "D": D}, "quantities": quantities}
    return thermo_fd.load_case(tables | {"boundary": {name: {"u": held} for name, held in walls.items()}})


def tiled(inside: Callable, wall_of: Callable, cells: int, refine: int) -> dict:
    """A Gmsh file of the squares of side 1 / cells whose centres are `inside`. Its inner vertices are shaken."""
    squares = [
        (i, j) for i, j in np.ndindex(4 * cells, 4 * cells) if inside((i + 0.5) / cells - 2, (j + 0.5) / cells - 2)
    ]
    triangles = [[(i, j), corner, (i + 1, j + 1)] for i, j in squares for corner in ((i + 1, j), (i, j + 1))]
    corners, triangles = np.unique(np.reshape(triangles, (-1, 2)), axis=0, return_inverse=True)
    points, triangles = corners / cells - 2, triangles.reshape(-1, 3)
    edges, counts = np.unique(np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0, return_counts=True)
    edges, inner = edges[counts == 1], ~np.isin(range(len(points)), edges[counts == 1])
    points[inner] += np.random.default_rng(0).uniform(-0.15, 0.15, (inner.sum(), 2)) / cells
    names, tags = np.unique([wall_of(*points[edge].mean(axis=0)) for edge in edges], return_inverse=True)
    elements = [f"1 2 {tag + 1} 1 {a} {b}" for tag, (a, b) in zip(tags, edges + 1, strict=True)]
    elements += [f"2 2 99 1 {a} {b} {c}" for a, b, c in triangles + 1]
    sections = {
        "PhysicalNames": [f'1 {tag} "{name}"' for tag, name in enumerate(names, 1)],
        "Nodes": [f"{k} {x} {y} 0" for k, (x, y) in enumerate(points, 1)],
        "Elements": [f"{k} {element}" for k, element in enumerate(elements, 1)],
    }
    lines = [line for name, rows in sections.items() for line in (f"${name}", str(len(rows)), *rows, f"$End{name}")]
    path = Path(tempfile.mkdtemp(dir=scratch.name)) / "tiles.msh"
    path.write_text("\n".join(["$MeshFormat", "2.2 0 8", "$EndMeshFormat", *lines, ""]))
    return {"file": str(path), "refine": refine}


def checkerboard(contrast: float, cells: int) -> Known:
    """By duality, its conductance is the geometric mean of the two materials'."""
    mesh = {"shape": "rectangle", "size": [1, 1], "cells": [cells, cells]}
    walls = {"left": {"value": 1}, "right": {"value": 0}, "top": "no-flux", "bottom": "no-flux"}
    D = f"1 + {contrast - 1} * abs(step(x - 0.5) - step(y - 0.5))"
    return steady(mesh, D, walls, {"flux": {"flux": "u1", "through": "right"}}), {"flux": contrast**0.5}


def port(width: float, refine: int) -> Known:
    """A 2 × 1 cell that is fed through a part of one side. A conformal map gives what that adds to its resistance."""

    def wall_of(x: float, y: float) -> str:
        return "outlet" if x == 2 else "inlet" if x == 0 and y < width else "wall"

    mesh = tiled(lambda x, y: x > 0 and 0 < y < 1, wall_of, 8, refine)
    walls = {"inlet": {"value": 1}, "outlet": {"value": 0}, "wall": "no-flux"}
    exact = 1 / (2 - 2 / np.pi * np.log(np.sin(np.pi * width / 2)))
    return steady(mesh, 1, walls, {"flux": {"flux": "u1", "through": "outlet"}}), {"flux": exact}


def l_shape(cells: int, refine: int) -> Known:
    """The walls hold r^(2/3) cos(2φ/3), which is harmonic, and whose slope is infinite at the inner corner."""
    mesh = tiled(lambda x, y: max(abs(x), abs(y)) < 1 and max(x, y) > 0, lambda x, y: "wall", cells, refine)
    walls = {"wall": {"value": "(x^2 + y^2)^(1/3) * cos(2/3 * atan2(y - x, y + x))"}}
    places = {"near": [0.25, 0.25], "far": [0.5, 0.5], "arm": [0.5, -0.5]}
    exact = {n: np.hypot(x, y) ** (2 / 3) * np.cos(2 / 3 * np.arctan2(y - x, y + x)) for n, (x, y) in places.items()}
    return steady(mesh, 1, walls, {name: {"value": "u1", "at": at} for name, at in places.items()}), exact


def layers(depth: float, cells: int) -> Known:
    """Two resistances in series, whose joint may lie inside a cell."""
    mesh, walls = {"shape": "interval", "size": [1], "cells": [cells]}, {"left": {"value": 1}, "right": {"value": 0}}
    case = steady(mesh, f"1 + 4 * step(x - {depth})", walls, {"flux": {"flux": "u1", "through": "right"}})
    return case, {"flux": 1 / (depth + (1 - depth) / 5)}


def spill(edge: float, cells: int) -> Known:
    """A step in the initial data spreads as an error function."""
    tables = {
        "mesh": {"shape": "interval", "size": [2], "cells": [cells]},
        "time": {"end": 0.02, "step": 0.0005},
        "model": {"species": 1, "D": 1},
        "initial": {"u": f"step({edge} - x)"},
        "boundary": {"left": {"u": "no-flux"}, "right": {"u": "no-flux"}},
        "quantities": {"beyond": {"value": "u1", "at": [1.25]}},
    }
    return thermo_fd.load_case(tables), {"beyond": special.erfc((1.25 - edge) / np.sqrt(0.08)) / 2}


def membrane(cells: int, steps: int, stop: float) -> Known:
    """One face is held at 1 until `stop`, and the other at 0. The fluxes are Fourier series, infinite at each jump."""
    waves = np.pi * np.arange(1, 200)

    def fed_from_zero(t: float) -> np.ndarray:
        decays = 2 * np.exp(-(waves**2) * max(t, 0))
        entered = t + 1 / 3 - decays @ waves**-2
        return (t > 0) * np.array([-1 - decays.sum(), 1 + decays @ np.cos(waves), -entered])

    asked = {
        "inner": {"through": "left"},
        "outer": {"through": "right"},
        "taken": {"through": "left", "cumulative": True},
    }
    tables = {
        "mesh": {"shape": "interval", "size": [1], "cells": [cells]},
        "time": {"end": 0.2, "step": 0.2 / steps},
        "model": {"species": 1, "D": 1},
        "boundary": {"left": {"u": {"value": f"pulse(t, 0, {stop})"}}, "right": {"u": {"value": 0}}},
        "quantities": {f"{name}_{k}": {"flux": "u1", "time": k / 20, **asked[name]} for k in (1, 4) for name in asked},
    }
    exact = [value for k in (1, 4) for value in fed_from_zero(k / 20) - fed_from_zero(k / 20 - stop)]
    return thermo_fd.load_case(tables), dict(zip(tables["quantities"], exact, strict=True))


def column(cells: int, steps: int, medium: dict, feed: str, quantities: dict) -> dict:
    """Its length is 10, and its water takes 2 to cross it."""
    return {
        "mesh": {"shape": "interval", "size": [10], "cells": [cells]},
        "time": {"end": 12, "step": 12 / steps},
        "medium": {"porosity": 0.4, "darcy_flux": [2], **medium},
        "model": {"species": 1},
        "boundary": {"left": {"u": {"inflow": feed}}, "right": {"u": "outflow"}},
        "quantities": quantities,
    }


def filtration(A: float, cells: int) -> Known:
    """What leaves a column in the steady state, by Danckwerts's solution, as a flux and as logs of removal."""
    quantities = {"flux": {"flux": "u1", "through": "right"}, "logs": {"value": "-log10(u1)", "at": [10]}}
    root, peclet = np.sqrt(1 + 4 * A * 0.2 / 5), 10 / 0.2
    passed = 4 * root * np.exp(peclet * (1 - root) / 2) / ((1 + root) ** 2 - (1 - root) ** 2 * np.exp(-peclet * root))
    case = thermo_fd.load_case(column(cells, 400, {"dispersivity": 0.2}, "1", quantities), {"model.A": A})
    return case, {"flux": 2 * passed, "logs": -np.log10(passed)}


ISOTHERMS = {
    "1.5 * u^0.5": lambda u: 1.5 * u**0.5,
    "u^0.8": lambda u: u**0.8,
    "2 * u^1.5": lambda u: 2 * u**1.5,
    "4 * u / (1 + 2 * u)": lambda u: 4 * u / (1 + 2 * u),
}


def finite_volumes(sorbed: str, cells: int) -> np.ndarray:
    """The outlet at t = 8, and what has left by then and by the end. The unknown is the total amount in each cell."""
    table, h = np.append(0, np.geomspace(1e-14, 1.1, 200_000)), 10 / cells
    totals = table + ISOTHERMS[sorbed](table)

    def change(t: float, state: np.ndarray, feed: float) -> np.ndarray:
        u = np.interp(state[:-1], totals, table)
        fluxes = 5 * np.r_[feed, (u[1:] + u[:-1]) / 2 - 0.5 * np.diff(u) / h, (9 * u[-1] - u[-2]) / 8]
        return np.append(-np.diff(fluxes) / h, 0.4 * fluxes[-1])

    states = [np.zeros(cells + 1)]
    for feed in (1, 0, 0):
        states.append(integrate.odeint(change, states[-1], [0, 4], (feed,), ml=2, mu=1, tfirst=True, mxstep=10**6)[-1])
    return np.array([change(8, states[2], 0)[-1] / 2, states[2][-1], states[3][-1]])


@cache
def isotherm_values(sorbed: str) -> np.ndarray:
    return (4 * finite_volumes(sorbed, 400) - finite_volumes(sorbed, 200)) / 3


def isotherm(sorbed: str, cells: int, steps: int) -> Known:
    """A pulse through a column that sorbs it. The values are those of finite volumes and an ODE solver."""
    passed = {"flux": "u1", "through": "right", "cumulative": True}
    quantities = {"outlet": {"value": "u1", "at": [10], "time": 8}, "early": {**passed, "time": 8}, "all": passed}
    tables = column(cells, steps, {"dispersivity": 0.5, "sorbed": sorbed}, "pulse(t, 0, 4)", quantities)
    return thermo_fd.load_case(tables), dict(zip(quantities, isotherm_values(sorbed), strict=True))


def barrier(dimension: int, start: float, width: float, cells: int) -> Known:
    """A thin, tight layer across a flow, in series with the rest."""
    tables = {
        "mesh": {
            "shape": ("interval", "rectangle")[dimension - 1],
            "size": [1] * dimension,
            "cells": [cells, 8][:dimension],
        },
        "time": {"end": 1, "step": 0.25},
        "flow": {"conductivity": f"1 - 0.99 * pulse(x, {start}, {start + width})"},
        "model": {"species": 1, "D": 1},
        "boundary": {name: {"u": "no-flux"} for name in ("top", "bottom")[: 2 * dimension - 2]},
        "quantities": {
            "q": {"flux": "water", "through": "right"},
            "head": {"value": "head", "at": [0.13, 0.4][:dimension]},
        },
    }
    for name, head in (("left", 1), ("right", 0)):
        tables["boundary"][name] = {"head": {"value": head}, "u": {"inflow": 0}}
    q = 1 / (1 + 99 * width)
    return thermo_fd.load_case(tables), {"q": q, "head": 1 - 0.13 * q}


def puff(dimension: int, width: float, cells: int) -> Known:
    """A Gaussian spill of unit mass, which may be narrower than a cell, read between the vertices."""
    centre, probe, end = [0.513, 0.471][:dimension], [0.577, 0.533][:dimension], 0.003
    square = " + ".join(f"({axis} - {at})^2" for axis, at in zip("xy", centre, strict=False))
    tables = {
        "mesh": {
            "shape": ("interval", "rectangle")[dimension - 1],
            "size": [1] * dimension,
            "cells": [cells] * dimension,
        },
        "time": {"end": end, "step": end / 80},
        "model": {"species": 1, "D": 1},
        "initial": {"u": f"exp(-({square}) / {width**2}) / {(np.pi * width**2) ** (dimension / 2)}"},
        "quantities": {"mass": {"integral": "u1"}, "probe": {"value": "u1", "at": probe}},
    }
    spread = width**2 + 4 * end
    value = np.exp(-np.sum(np.subtract(probe, centre) ** 2) / spread) / (np.pi * spread) ** (dimension / 2)
    return thermo_fd.load_case(tables), {"mass": 1, "probe": value}


def slug(shape: str, width: float, cells: int, steps: int) -> Known:
    """A short feed of unit area, convolved with the response of a long column to a flux at its inlet."""
    start, x, speed, D, late = 1.0337, 4.137, 5, 1.5, 2.2171
    feeds = {
        "pulse": (f"pulse(t, {start}, {start + width}) / {width}", lambda s: 1 + 0 * s),
        "bell": (
            f"exp(-((t - {start + width / 2}) / {width / 8})^2) / {np.sqrt(np.pi) * width / 8}",
            lambda s: np.exp(-((8 * s - 4) ** 2)) * 8 / np.sqrt(np.pi),
        ),
        "curve": ("feed(t)", lambda s: 2 - np.abs(4 * s - 2)),
    }
    quantities = {"late": {"value": "u1", "at": [x], "time": late}, "top": {"value": "u1", "at": [x], "time": "peak"}}
    quantities["fed"] = {"flux": "u1", "through": "left", "cumulative": True}
    tables = column(cells, steps, {"dispersivity": D / speed}, feeds[shape][0], quantities)
    tables["time"] = {"end": 3, "step": 3 / steps}
    if shape == "curve":
        tables["curves"] = {"feed": {"points": [[start, 0], [start + width / 2, 2 / width], [start + width, 0]]}}
    shares, times = (np.arange(400) + 0.5) / 400, np.append(np.linspace(start + 0.3, 3, 4000), late)
    age = np.maximum(times[:, None] - start - width * shares, 1e-9)
    bell, far = np.exp(-((x - speed * age) ** 2) / (4 * D * age)), (x + speed * age) / np.sqrt(4 * D * age)
    response = bell * (speed / np.sqrt(np.pi * D * age) - speed**2 / (2 * D) * special.erfcx(far))
    values = response @ feeds[shape][1](shares) / len(shares)
    return thermo_fd.load_case(tables), {"late": values[-1], "top": values.max(), "fed": -2}


def thiem(cells: int, stretch: float) -> Known:
    """The head around a well, at radii that are no vertices, and above a datum."""
    radii = {f"at_{radius}": radius for radius in np.geomspace(0.37, 71, 6).round(2).tolist()}
    mesh = {"shape": "interval", "size": [99.9], "origin": [0.1], "cells": [cells], "stretch": [stretch]}
    tables = {
        "mesh": mesh | {"axisymmetric": True},
        "time": {"end": 1, "step": 0.25},
        "flow": {"conductivity": 1},
        "model": {"species": 1, "D": 100},
        "boundary": {
            "left": {"head": {"rate": -1}, "u": "outflow"},
            "right": {"head": {"value": 3}, "u": {"inflow": 0}},
        },
        "quantities": {name: {"value": "head", "at": [radius]} for name, radius in radii.items()},
    }
    return thermo_fd.load_case(tables), {name: 3 - np.log(100 / r) / (2 * np.pi) for name, r in radii.items()}


def between(dimension: int, cells: int) -> Known:
    """A decaying mode, read at seeded places and times that lie on no grid."""
    draws = np.random.default_rng(cells).uniform(0.05, 0.95, (8, dimension + 1))
    quantities = {f"p{k}": {"value": "u1", "at": row[1:].tolist(), "time": row[0] / 2} for k, row in enumerate(draws)}
    case, _ = slab(dimension, 0.1, 0, 0)
    exact = np.exp(-0.05 * dimension * np.pi**2 * draws[:, 0]) * np.sin(np.pi * draws[:, 1:]).prod(axis=1)
    case = thermo_fd.load_case(case, {"mesh.cells": [cells] * dimension, "quantities": quantities})
    return case, dict(zip(quantities, exact, strict=True))


RATES = [(0.1, 0.8, 0.3), (0.02, 4, 1), (0.3, 0.2, 3)]
RESOLUTIONS = {
    "coupled_1d": [([32], 20), ([64], 80), ([48], 200)],
    "coupled_2d": [([16, 16], 20), ([32, 32], 50)],
    "as_printed_2d": [([16, 16], 40), ([32, 32], 20)],
    "straining": [([100], 200), ([200], 600)],
    "warm_column": [([50], 100), ([100], 400)],
    "salt_release": [([100], 300), ([200], 600)],
}
GROUPS = {
    "smooth": [
        *(partial(slab, dimension, *rates) for dimension in (1, 2) for rates in RATES),
        *(partial(front, D, cells) for D in (0.05, 0.01) for cells in (100, 200)),
        *(partial(reference, name, *each) for name, resolutions in RESOLUTIONS.items() for each in resolutions),
    ],
    "singular": [
        *(partial(checkerboard, contrast, cells) for contrast in (4, 10, 100) for cells in (16, 20, 32)),
        *(partial(port, width, refine) for width in (0.25, 0.5) for refine in (0, 1, 2)),
        *(partial(l_shape, cells, refine) for cells in (4, 8) for refine in (0, 1, 2)),
        *(partial(shape, at, cells) for shape, at in ((layers, 0.3137), (spill, 0.9137)) for cells in (48, 100, 200)),
    ],
    "fluxes": [
        *(partial(membrane, *each, stop) for stop in (1, 0.1) for each in ((20, 100), (50, 40), (50, 400), (200, 150))),
        *(partial(filtration, A, cells) for A in (1, 12) for cells in (60, 100, 200)),
    ],
    "isotherms": [
        partial(isotherm, sorbed, *each) for sorbed in ISOTHERMS for each in ((48, 120), (100, 600), (200, 300))
    ],
    "narrow data": [
        *(
            partial(barrier, dimension, start, width, cells)
            for dimension in (1, 2)
            for start, width in ((0.301, 0.002), (0.3, 0.0004), (0.6137, 0.03), (0.4519, 0.2))
            for cells in (40, 400)
        ),
        *(partial(puff, 1, width, cells) for width in (0.0005, 0.004, 0.02) for cells in (40, 100, 400)),
        *(partial(puff, 2, width, cells) for width in (0.002, 0.02, 0.05) for cells in (32, 64)),
    ],
    "slugs and peaks": [
        partial(slug, shape, width, *each)
        for shape in ("pulse", "bell", "curve")
        for width in (0.004, 0.05, 0.5)
        for each in ((60, 150), (200, 1200))
    ],
    "probes": [
        *(partial(thiem, cells, stretch) for cells in (40, 64, 150) for stretch in (100, 1000)),
        *(partial(between, dimension, cells) for dimension in (1, 2) for cells in (12, 16, 25, 40)),
    ],
}


def is_resolved(case: thermo_fd.Case, result: thermo_fd.Result) -> bool:
    """Whether each quantity stays near that of a finer run throughout, as a share of its greatest size."""
    keys = {"mesh.refine": case.mesh.refinements + 1} if case.mesh.divisions is None else {"mesh.refine": 1}
    keys |= {"time.step": case.time.step / 4, "time.scheme": "bdf2", "accuracy.check": False}
    finer = thermo_fd.run(thermo_fd.load_case(case, keys)).arrays
    times = result.arrays["times"]
    for name, own, other in zip(case.quantities, result.arrays["series"].T, finer["series"].T, strict=True):
        stated = result["quantity_errors"][name]
        gaps = np.abs(own - np.interp(times, finer["times"], other))[times >= stated["since"]]
        if np.nanmax(gaps) > RESOLVED * stated["greatest"]:
            return False
    return True


rows, resolved = [], []
for group, cases in GROUPS.items():
    for known in cases[::12] if options.quick else cases:
        (case, exact), name = known(), " ".join(map(str, [known.func.__name__, *known.args])).replace(",", "")
        for scheme in ("euler", "bdf2"):
            result = thermo_fd.run(case := thermo_fd.load_case(case, {"time.scheme": scheme}))
            warned = any(doubt.kind in ("accuracy", "resolution") for doubt in result.doubts)
            errors = {quantity: abs(result["quantities"][quantity] / value - 1) for quantity, value in exact.items()}
            resolved += (
                [(name, scheme, warned)] if max(errors.values()) < RESOLVED and is_resolved(case, result) else []
            )
            for quantity in (quantity for quantity in exact if errors[quantity] > GOOD_TO):
                stated = result["quantity_errors"][quantity]["value"] or 0  # one that is not stated covers nothing
                rows.append((group, name, scheme, quantity, errors[quantity], stated / abs(exact[quantity]), warned))
scratch.cleanup()

header = "group,case,scheme,quantity,true,stated,warned"
np.savetxt(options.out / "error_coverage.csv", rows, "%s", ",", header=header, comments="")
np.savetxt(options.out / "resolved.csv", resolved, "%s", ",", header="case,scheme,warned", comments="")
groups, *_, true, stated, warned = map(np.array, zip(*rows, strict=True))
figure, axes = plt.subplots(layout="constrained")
for group in GROUPS:
    ratios, runs = (stated / true)[groups == group], len({row[:3] for row in rows if row[0] == group})
    print(
        f"{group}: {np.sum(ratios >= 1)} of {len(ratios)} errors are covered, in {runs} runs. "
        f"The median ratio is {np.median(ratios):.2f}, and the least {ratios.min():.2f}."
    )
    axes.loglog(true[groups == group], stated[groups == group], ".", label=group)
print(
    f"In all, {np.sum((stated >= true) | warned)} of {len(rows)} are covered or warned of, with a median ratio of "
    f"{np.median(stated / true):.2f}. {sum(row[-1] for row in resolved)} of {len(resolved)} resolved runs are warned."
)
axes.plot(*[[true.min(), true.max()]] * 2, "k", linewidth=0.8, label="stated = true")
verdict = f"{np.sum(stated >= true)} of {len(rows)} errors are covered"
axes.set(xlabel="true relative error", ylabel="stated relative error", title=verdict)
axes.legend()
figure.savefig(options.out / "error_coverage.png")
