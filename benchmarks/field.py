"""The sections on large meshes and on the solved flow."""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from processes import ENVIRONMENT, HERE, REFERENCE, figures, measure, python

import thermo_fd

PLUME = HERE / "cases" / "plume.toml"
RELEASE = "903bdfa"
# OpenGeoSys has an environment of its own, so that it cannot move Firedrake's dependencies.
OGS = Path.home() / ".cache" / "thermo_fd" / "ogs" / "bin"


def public(case: Path, overrides: dict[str, Any], repeats: int = 1, **options: Any) -> dict[str, Any]:
    return figures(python(HERE / "public.py", case, json.dumps(overrides), repeats, **options))


def release() -> None:
    """The two versions take turns, so that a slow spell of the machine does not fall on just one."""
    jobs = [
        ("blocking", {}, 500),
        *(("coupled_2d", {"mesh.cells": [n, n]}, k) for n, k in ((40, 10), (64, 6), (256, 1))),
    ]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "thermo_fd"], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name, overrides, repeats in jobs:
            job = (REFERENCE / f"{name}.toml", overrides, repeats)
            rounds = [(public(*job, PYTHONPATH=folder), public(*job)) for _ in range(3)]
            old, new = (min(runs, key=lambda run: run["solve"]) for runs in zip(*rounds, strict=True))
            apart = max(abs(new["quantities"][key] / value - 1) for key, value in old["quantities"].items())
            print(
                f"{name} {overrides.get('mesh.cells', '')}: {old['solve'] / new['solve']:.2f} times as fast as "
                f"{RELEASE}, {new['solve']:.3g} s. The quantities differ by {apart:.0e}"
            )


def _shown(run: dict[str, Any]) -> str:
    return (
        f"{run['kib_per_vertex']:.2f} KiB a vertex above the imports, peak {run['peak_gib']:.2f} GiB, "
        f"set-up {run['start']:.1f} s, solve {run['solve']:.1f} s"
    )


def _on_ranks(name: str, overrides: dict[str, Any]) -> None:
    public(PLUME, overrides | {"time.end": 0.005})  # so that no run pays for a cold cache
    rounds = [{count: public(PLUME, overrides, ranks=count) for count in (1, 2, 4)} for _ in range(2)]
    runs = {count: min((own[count] for own in rounds), key=lambda run: run["start"]) for count in rounds[0]}
    for count, run in runs.items():
        share = run["kib_per_vertex"] / runs[1]["kib_per_vertex"]
        print(f"{name}, {count} ranks: {share:.2f} of one rank's memory. {_shown(run)}")


def plume() -> None:
    _on_ranks("48³", {})
    with tempfile.TemporaryDirectory() as folder:
        mesh = thermo_fd.load_case(PLUME, {"mesh.cells": [40] * 3}).mesh
        faces = np.concatenate([np.delete(mesh.cells, corner, axis=1) for corner in range(4)])
        inlet = faces[(mesh.points[faces, 0] == 0).all(axis=1)]
        tags = [np.full(len(inlet), 1), np.full(len(mesh.cells), 2)]
        written = meshio.Mesh(
            mesh.points,
            [("triangle", inlet), ("tetra", mesh.cells)],
            cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
            field_data={"left": [1, 2]},
        )
        meshio.write(f"{folder}/box.msh", written, "gmsh22")
        _on_ranks("Gmsh, 40³", {"mesh": {"file": f"{folder}/box.msh"}, "boundary": {"left": {"u": {"inflow": 1}}}})


def million() -> None:
    print(f"100³: {_shown(public(PLUME, {'mesh.cells': [100] * 3}))}")


def flow() -> None:
    if not (OGS / "ogs").exists():
        subprocess.run([sys.executable, "-m", "venv", OGS.parent], check=True)
        subprocess.run([OGS / "pip", "install", "--quiet", "ogs", "meshio"], check=True)
    printed = subprocess.check_output(
        [OGS / "python", HERE / "baselines" / "lens_ogs.py", "32", "100"], env=ENVIRONMENT, text=True
    )
    theirs, ours = float(re.findall(r"([\d.]+) CPU s", printed)[0]), measure("lens")
    print(
        f"lens: {theirs / ours['euler']:.0f} times faster than OpenGeoSys with its Euler steps, {ours['euler']:.3f} s"
    )
    print(f"With BDF2: {theirs / ours['forward']:.0f} times. The heat is {ours['heat']:.6f}. {printed.strip()}")
    print(f"Value and gradient: {ours['gradient'] / ours['forward']:.2f} solves")
    slow = measure("slow_clogging")
    print(f"Clogging over 2,000 time units: {slow['steps']} steps, {slow['seconds']:.1f} s, met: {slow['met']}")
