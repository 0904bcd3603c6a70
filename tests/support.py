"""Cases, meshes and independent references that several tests use."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import Delaunay

import thermo_fd

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
FAULTS = ROOT / "tests" / "faults"
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs other projects' data and meshes in ../shared")

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
ENVIRONMENT = {
    **os.environ,
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",  # other tests share the cores
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "MPLBACKEND": "Agg",
    "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
}


def command(*arguments, ranks=1):
    return [*([MPIEXEC, "-n", str(ranks)] if ranks > 1 else []), sys.executable, *map(str, arguments)]


def python(*arguments, ranks=1, status=0, cwd=None):
    done = subprocess.run(
        command(*arguments, ranks=ranks), env=ENVIRONMENT, capture_output=True, text=True, timeout=600, cwd=cwd
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def cli(*arguments, **options):
    return python("-m", "thermo_fd", *arguments, **options)


def reference_case(name="coupled_2d", **overrides):
    """Dots in a key are written as double underscores."""
    return changed(REFERENCE / f"{name}.toml", **overrides)


def changed(case, **overrides):
    return thermo_fd.load_case(case, {key.replace("__", "."): value for key, value in overrides.items()})


def fault(name, **overrides):
    return changed(FAULTS / f"{name}.toml", **overrides)


def column(**overrides):
    return changed(thermo_fd.example("column"), **overrides)


def said(result, *words):
    """The warnings that have all these words."""
    return [warning for warning in result.warnings if all(word in warning for word in words)]


def small_coupled(**overrides):
    return reference_case(**{"mesh__cells": [8, 8], "time__step": 0.04, "mollifier__radius": 0.3, **overrides})


def box(*cells):
    return {"shape": ("interval", "rectangle", "box")[len(cells) - 1], "size": [1.0] * len(cells), "cells": list(cells)}


def linear_case(dimension=1, cells=16, step=0.02, **overrides):
    """It has the closed form that `linear_amplitudes` gives."""
    axes = "xyz"[:dimension]
    sines, cosines = ("*".join(f"{f}(pi*{axis})" for axis in axes) for f in ("sin", "cos"))
    tables = {
        "mesh": box(*[cells] * dimension),
        "time": {"end": 0.4, "step": step},
        "model": {"species": 1, "K": 0.2, "D": 0.1, "A": 0.8, "B": 0.3},
        "initial": {"theta": f"1 + {cosines}", "u": sines},
        "quantities": {"deposit": {"integral": "v1"}},
    }
    return changed(tables, **overrides)


def linear_amplitudes(D=0.1, A=0.8, B=0.3, dimension=1, time=0.4):
    """The amplitudes of u and v, from the eigenvalues of their 2 × 2 system. The coefficients may be arrays."""
    loss = D * dimension * np.pi**2 + A
    root = np.sqrt((loss - B) ** 2 + 4 * A * B)
    slow, fast = (np.exp(time * (-loss - B + sign * root) / 2) for sign in (1, -1))
    return (slow + fast) / 2 + (B - loss) * (slow - fast) / (2 * root), A * (slow - fast) / root


# Every term and every kind of boundary value, with a parameter in each.
EVERYTHING = {
    "parameters": {"speed": 0.6, "stop": 0.13, "feed": 0.8, "warm": 1.5, "heating": 0.3, "held": 0.2, "layer": 0.5}
    | {"start": 1.1, "power": 1.5, "supply": 0.4, "scale": 0.7},
    "mesh": box(6, 5),
    "time": {"end": 0.2, "step": 0.02, "scheme": "bdf2"},
    "model": {
        "species": 2,
        "K": "0.2 * (1 + layer * x)",
        "D": [0.15, "0.1 + 0.05 * layer * y * (1 + t)"],
        "T": [0.3, "0.2 * (1 + layer * y)"],
        "F": [0.2, "0.3 * (1 + layer * x)"],
        "A": [0.5, "1 + layer * x"],
        "B": [0.3, "0.2 + layer * y"],
        "velocity": ["speed * (1 + 0.3 * y)", "0.1 * speed"],
        "advect_heat": True,
        "decay": 0.2,
        "deposit_decay": 0.1,
        "capacity": 0.6,
    },
    "mollifier": {"radius": 0.4},
    "aggregation": {"kernel": "brownian", "rate": 0.4, "truncation": "open"},
    "initial": {"theta": "1 + start * x * y", "u": ["start * sin(pi*x/2)^power", "0.3 * x"], "v": "0.1 * start * y"},
    "source": {"theta": "supply * x", "u": "supply * t / i", "v": "supply * y"},
    "boundary": {
        "left": {"theta": {"value": "warm + t"}, "u": {"inflow": ["feed * pulse(t, 0, stop)", "0.1 * feed"]}},
        "right": {"theta": {"flux": "heating * (1 + y)"}, "u": "outflow"},
        "top": {"u": [{"value": "held * (1 + t)"}, "no-flux"]},
    },
    "quantities": {
        "mixed": {"integral": "scale * theta * u1^2 + v1 * x + v2"},
        "probe": {"value": "u1 * u2 + theta", "at": [0.4, 0.6]},
    },
}

# Every addition to the paper's model.
OPEN = {
    "parameters": {"porous": 0.4, "flow": 0.2, "df": 2.2, "warmth": 0.3, "ripening": 0.8, "fresh": 0.7, "delay": 0.023},
    "definitions": {"fluidity": "exp(warmth * (theta - 1))", "coating": "v1 + strained2"},
    "curves": {
        "feed": {"points": [[-1, 0], [0.051, 1], [1, 0.2]]},
        "brine": {"points": [[0, 1], [0.09, 0.4]], "interpolation": "step"},
    },
    "mesh": box(5, 4),
    "time": {"end": 0.2, "step": 0.02, "scheme": "bdf2"},
    "medium": {
        "porosity": "porous * (1 + 0.2 * y) - 0.1 * coating",
        "darcy_flux": ["flow * (1 + y)", "0.3 * flow"],
        "dispersivity": [0.1, 0.03],
        "retardation": [1.2, 1.4, 1.1],
    },
    "model": {
        "species": 3,
        "K": 0.3,
        "D": "0.1 * fluidity / i",
        "T": 0.02,
        "F": 0.05,
        "A": "fluidity * (1 + ripening * v)",
        "B": "1 / (1 + salt / fresh)",
        "advect_heat": True,
        "coupling": "conservative",
    },
    "aggregation": {"kernel": "(i^(1/df) + j^(1/df))^2", "rate": 0.3, "breakup": ["0 * i", 0.5, 0.7]},
    "sites": {
        "strained": {"A": 0.6, "B": 0.2, "capacity": 0.9, "decay": 0.3, "initial": "0.1 * x", "source": "0.1 * u"}
    },
    "solutes": {"salt": {"D": 0.2, "retardation": 1.1, "initial": "1 + y", "source": "-0.2 * salt * u1"}},
    "initial": {"theta": "1 + x * y", "u": "1 / i + 0.2 * x"},
    "boundary": {
        "left": {"theta": {"flux": "2 - theta"}, "u": {"inflow": "feed(t)"}, "salt": {"inflow": "brine(t - delay)"}},
        "right": {"theta": {"value": "1 + y"}, "u": "outflow", "salt": "outflow"},
        "top": {"u": {"value": "1 / i + 0.2 * x"}, "salt": "outflow"},
        "bottom": {"u": {"inflow": "0.5 * u"}},
    },
    "quantities": {
        "mixed": {
            "integral": "(1 + x) * theta * u1^2 + u2 * salt + u3 + v1 + strained1 * strained3 + strained2",
            "cumulative": True,
        },
        "passed": {"flux": "u2", "through": "top", "cumulative": True, "time": 0.15},
        "heat": {"flux": "theta", "through": "right", "time": 0.17},
    },
}

# A solved flow with all that it can have. The tracer starts as it is fed.
FLOWING = {
    "parameters": {"kappa": 1.2, "rough": 2.0, "lift": 0.8, "inflow": 0.6},
    "mesh": box(10, 10),
    "time": {"end": 0.3, "step": 0.03, "scheme": "bdf2"},
    "medium": {
        "porosity": "0.3 + 0.1 * step(y - 0.5)",
        "dispersivity": [0.1, 0.03],
        "deposit_volume": 0.1,
        "heat_capacity": 0.7,
        "heat_dispersivity": 0.05,
    },
    "flow": {
        "conductivity": ["kappa * exp(rough * sin(17 * x) * cos(23 * y)) * free_porosity^2", "kappa / (2 + theta^2)"],
        "buoyancy": [0, "lift * theta"],
        "source": 0.05,
    },
    "wells": {
        "feed": {"at": [0.3, 0.3], "radius": 0.12, "rate": 0.3, "u": "1 + t", "theta": 2, "tracer": 1},
        "pump": {"at": [0.7, 0.6], "radius": 0.1, "rate": -0.2},
    },
    "model": {"species": 1, "K": 0.1, "D": 0.02, "A": "1 + darcy_speed", "B": 0.2},
    "solutes": {"tracer": {"D": 0.01, "initial": 1}},
    "initial": {"theta": "x", "u": 0.2},
    "boundary": {
        "left": {
            "head": {"rate": "inflow * (1 + t)"},
            "u": {"inflow": 1},
            "theta": {"inflow": 1},
            "tracer": {"inflow": 1},
        },
        "right": {"head": {"value": "0.1 * y"}, "u": {"inflow": 0}, "tracer": {"inflow": 1}},
        "top": {"head": {"flux": "0.2 * x"}, "u": "no-flux", "theta": {"value": "x"}, "tracer": {"value": 1}},
        "bottom": {"u": "no-flux"},
    },
    "quantities": {
        "mixed": {"integral": "head * u1 + theta^2 + darcy_speed * free_porosity * v1"},
        "drained": {"flux": "water", "through": "right", "cumulative": True},
        "pumped": {"flux": "u1", "through": "pump"},
    },
}


def write_gmsh(path, points, triangles, boundaries=None):
    """A format 2.2 file. `boundaries` maps names to edges."""
    boundaries = boundaries or {}
    elements = [f"1 2 {tag} 1 {a + 1} {b + 1}" for tag, edges in enumerate(boundaries.values(), 1) for a, b in edges]
    elements += [f"2 2 99 1 {a + 1} {b + 1} {c + 1}" for a, b, c in triangles]
    sections = {
        "PhysicalNames": [f'1 {tag} "{name}"' for tag, name in enumerate(boundaries, 1)] + ['2 99 "all"'],
        "Nodes": [f"{k} {x!r} {y!r} 0" for k, (x, y) in enumerate(np.asarray(points).tolist(), 1)],
        "Elements": [f"{k} {element}" for k, element in enumerate(elements, 1)],
    }
    body = "".join(
        f"${name}\n{len(lines)}\n" + "\n".join(lines) + f"\n$End{name}\n" for name, lines in sections.items()
    )
    path.write_text("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + body)
    return {"file": str(path)}


def unstructured_square(path, cells=8, named=False):
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, cells + 1)] * 2), axis=-1).reshape(-1, 2)
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, points.shape) / cells
    points += jitter * ((points > 0) & (points < 1))
    numbers = np.arange(len(points)).reshape(cells + 1, -1)
    sides = {"left": numbers[:, 0], "right": numbers[:, -1], "bottom": numbers[0], "top": numbers[-1]} if named else {}
    edges = {name: list(zip(side[:-1], side[1:], strict=True)) for name, side in sides.items()}
    return write_gmsh(path, points, Delaunay(points).simplices, edges)


def ring(path, around=48, across=8):
    """An annulus of radii 0.2 and 0.5."""
    radius, angle = np.meshgrid(
        np.linspace(0.2, 0.5, across + 1), np.arange(around) * 2 * np.pi / around, indexing="ij"
    )
    here = np.arange(radius.size).reshape(radius.shape)
    beside = np.roll(here, -1, axis=1)
    halves = [(here[:-1], here[1:], beside[1:]), (here[:-1], beside[1:], beside[:-1])]
    triangles = np.concatenate([np.stack(half, axis=-1).reshape(-1, 3) for half in halves])
    points = np.column_stack([(radius * np.cos(angle)).ravel(), (radius * np.sin(angle)).ravel()])
    return write_gmsh(path, points, triangles, {"hole": list(zip(here[0], beside[0], strict=True))})


def mollified_sum(centre, nodes, weights, values, mollifier):
    """∇δf at one point by a plain weighted sum, from the formulas in docs/model.md. `values` has a row per function."""
    radius, scale = mollifier["radius"], mollifier["radius"] ** 2 if mollifier.get("shape", "scaled") == "scaled" else 1
    offsets = centre - nodes
    gap = np.minimum((offsets**2).sum(axis=1) - radius**2, -1e-100)
    kernel = np.exp(scale / gap) * weights
    slope = (-2 * scale * kernel / gap**2)[:, None] * offsets
    if mollifier.get("extension") == "zero":
        s = np.linspace(0, radius, 4001)[:-1]
        sphere = (2, 2 * np.pi, 4 * np.pi)[len(centre) - 1] * s ** (len(centre) - 1)
        return values @ slope / np.trapezoid(sphere * np.exp(scale / (s**2 - radius**2)), s)
    return (values - (values @ kernel / kernel.sum())[:, None]) @ slope / kernel.sum()


def mollified_in_unit_box(functions, points, mollifier, count=48):
    """An array over (function, axis, point), by a Gauss rule on the part of each ball's box that is in the domain."""
    dimension = points.shape[1]
    line, line_weights = np.polynomial.legendre.leggauss(count)
    unit = np.stack(np.meshgrid(*[(line + 1) / 2] * dimension, indexing="ij"), axis=-1).reshape(-1, dimension)
    weights = np.prod(np.meshgrid(*[line_weights / 2] * dimension, indexing="ij"), axis=0).ravel()
    found = []
    for centre in points:
        low, high = np.maximum(centre - mollifier["radius"], 0), np.minimum(centre + mollifier["radius"], 1)
        nodes = low + unit * (high - low)
        values = np.array([function(*nodes.T) for function in functions])
        found.append(mollified_sum(centre, nodes, weights * np.prod(high - low), values, mollifier))
    return np.transpose(found, (1, 2, 0))


def l2_errors(mesh, fields, exact):
    """The L² error of each P1 field against its function, by a collapsed Gauss rule on each simplex."""
    line, line_weights = np.polynomial.legendre.leggauss(4)
    barycentric, weights = np.ones((1, 1)), np.ones(1)
    for level in range(mesh.dimension):
        share = np.repeat((line + 1) / 2, len(weights))[:, None]
        barycentric = np.hstack([share * np.tile(barycentric, (4, 1)), 1 - share])
        weights = np.outer(line_weights / 2 * ((line + 1) / 2) ** level, weights).ravel()
    corners = mesh.points[mesh.cells]
    sizes, nodes = (
        np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])),
        np.einsum("qa,cad->dcq", barycentric, corners),
    )
    misses = (
        field[mesh.cells] @ barycentric.T - function(*nodes) for field, function in zip(fields, exact, strict=True)
    )
    return np.sqrt([sizes @ miss**2 @ weights for miss in misses])


def stacked(solution):
    return np.vstack([solution.theta, solution.u, solution.v])


def taylor_rates(reduced, seed=0, size=0.02):
    """The least rates of the first- and second-order remainders, in one random direction."""
    import pyadjoint

    rng, point = np.random.default_rng(seed), [control.control for control in reduced.controls]
    direction = [control.copy(deepcopy=True) for control in point]
    for move in direction:
        move.dat.data[:] = size * rng.uniform(0.5, 1) * np.where(move.dat.data_ro, move.dat.data_ro, 1)
    found = pyadjoint.taylor_to_dict(reduced, point, direction)
    return min(found["R1"]["Rate"]), min(found["R2"]["Rate"])


def write_table(path, **columns):
    np.savetxt(path, np.column_stack(list(columns.values())), "%.12g", ",", header=",".join(columns), comments="")
    return str(path)
