"""Every figure in docs/performance.md, each as a ratio within this one run. Usage: bench.py [SECTION ...]"""

import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import campaign
import inversion
import multilevel
import sampling_cost
import size_classes
from field import flow, million, plume, release
from processes import HERE, REFERENCE, figures, measure, python

import thermo_fd

CASE = REFERENCE / "coupled_2d.toml"
MEASURED = HERE.parent.parent / "shared" / "reference"
SETTLED = json.loads(CASE.with_suffix(".json").read_text())["quantities"]["settled"]


def baseline(name: str, *arguments: Any) -> dict[str, Any]:
    return figures(python(HERE / "baselines" / f"plain_{name}.py", *arguments))


def forward() -> None:
    for cells in (16, 64):
        runs = {
            name: min((baseline(name, cells, 100) for _ in range(2)), key=lambda run: run["forward"])
            for name in ("skfem", "firedrake")
        }
        fastest, runs["thermo_fd"] = min(run["forward"] for run in runs.values()), measure("forward", cells)
        shown = ", ".join(
            f"{name} {run['forward']:.2f} s (error {abs(run['settled'] - SETTLED):.1e})" for name, run in runs.items()
        )
        print(f"{cells}²: {fastest / runs['thermo_fd']['forward']:.1f} times the faster baseline. {shown}")


def cold_cache(folder: str) -> dict[str, str]:
    return dict.fromkeys(("XDG_CACHE_HOME", "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR"), folder)


def seconds_of(*arguments: Any, **options: Any) -> float:
    began = time.perf_counter()
    python(*arguments, **options)
    return time.perf_counter() - began


def column() -> None:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["cc", "-O2", HERE / "baselines" / "plain_column.c", "-o", f"{folder}/plain"], check=True)
        rounds = [
            (figures(subprocess.check_output([f"{folder}/plain", "200", "1000"], text=True)), measure("column", {}))
            for _ in range(3)
        ]
        cold = measure("column", {}, **cold_cache(folder))["start"]
    plain, ours = ({key: min(run[key] for run in runs) for key in runs[0]} for runs in zip(*rounds, strict=True))
    print(f"A solve: {ours['forward'] / plain['forward']:.2f} times plain C, {1e3 * ours['forward']:.1f} ms")
    print(
        f"Value and gradient: {ours['gradient'] / plain['forward']:.1f} times. Outlets {ours['outlet']:.10g}, "
        f"{plain['outlet']}"
    )
    print(f"The first solve: {cold:.1f} s with every cache cold, and {ours['start']:.1f} s with them warm")
    for name, larger in (("cells", {"mesh.cells": [2000]}), ("steps", {"time.step": 0.0004})):
        found = measure("column", larger)
        times = ", ".join(f"{kind} {found[kind] / ours[kind]:.1f}" for kind in ("forward", "gradient"))
        print(f"Ten times the {name}: {times} times as long, {1024 * (found['peak_gib'] - ours['peak_gib']):+.0f} MiB")


def fits() -> None:
    """Whole processes, with their reports. The measured data are not ours to ship."""
    if not MEASURED.is_dir():
        return print(f"Left out, as it needs other projects' data beside {MEASURED}")
    with tempfile.TemporaryDirectory() as out:
        jobs = {"import": ["-c", "import firedrake.adjoint"]}
        for name in ("tritium", "latex"):
            jobs[name] = ["-m", "thermo_fd", "estimate", str(MEASURED / f"{name}.toml"), "--out", out, "--overwrite"]
        bare, *ours = map(min, zip(*([seconds_of(*job) for job in jobs.values()] for _ in range(4)), strict=True))
        for name, seconds in zip(("tritium", "latex"), ours, strict=True):
            print(f"{name}: {seconds / bare:.2f} times the import of firedrake.adjoint, {seconds:.1f} s")
        seconds = seconds_of(*jobs["tritium"], "--set", "estimate.posterior=true")
        effective = thermo_fd.load_result(out)["posterior"]["effective_sample_size"]
        print(f"tritium with its posterior: {effective:.0f} effective draws in {seconds:.0f} s")


def running() -> None:
    for name, overrides in (("blocking", {}), ("coupled_2d", {"mesh.cells": [16, 16]}), ("coupled_2d", {})):
        found = measure("running", name, overrides)
        print(
            f"{name} {overrides.get('mesh.cells', '')}: run steps for {found['run'] / found['solve']:.2f} solves, "
            f"and {1 + found['check'] / found['run']:.2f} times as long with its error check"
        )


def two_level() -> None:
    wide = {
        name: {"distribution": "lognormal", "median": m, "sigma": 0.4}
        for name, m in (("A1", 0.5), ("A2", 0.8), ("D1", 0.15), ("rate", 1))
    }
    case = thermo_fd.load_case(CASE, {"mesh.cells": [96, 96], "uncertain": wide, "uq.error_bound": False})
    seconds, found = [], []
    for both in (False, True):
        began = time.perf_counter()
        found.append(thermo_fd.uq(thermo_fd.load_case(case, {"uq.two_level": both})))
        seconds.append(time.perf_counter() - began)
    fine, mixed = (result["statistics"] for result in found)
    miss = max(abs(mixed[name][key] / fine[name][key] - 1) for name in fine for key in ("mean", "std"))
    print(
        f"Two levels: {seconds[1] / seconds[0]:.2f} of the time, with {found[1]['two_level']['fine_samples']} fine "
        f"samples in place of {found[0]['samples']['count']}. The moments differ by up to {miss:.2%}"
    )


def gradient() -> None:
    ours, plain = measure("derivatives"), baseline("firedrake", 64, 100, "gradient")
    print(f"Value and gradient, 7 parameters: {ours['seven'] / ours['forward']:.2f} forward solves")
    print(f"Against the plain tape: {(plain['taping'] + plain['reverse']) / ours['seven']:.0f} times faster")
    print(
        f"All 17 coefficients over 7: {ours['all'] / ours['seven']:.2f}. "
        f"Tangent over adjoint: {ours['tangent'] / ours['adjoint']:.2f}"
    )


def size() -> None:
    small, large = (measure("stepping", {"mesh.cells": [cells] * 2, "time.end": 0.04}) for cells in (128, 512))
    print(
        f"512² over 128², per step: {large['step'] / small['step']:.1f} ({large['step']:.2f} s). "
        f"Peak {large['peak_gib']:.2f} GiB"
    )
    box = measure(
        "stepping", {"mesh": {"shape": "box", "size": [1] * 3, "cells": [48] * 3}, "quantities": {}, "time.end": 0.01}
    )
    print(f"48³: {box['step']:.2f} s per step, after {box['start']:.0f} s of set-up. Peak {box['peak_gib']:.2f} GiB")


def species() -> None:
    def case(count: int) -> dict[str, Any]:
        model = {"species": count, "K": 0.2, "D": "0.15 / i^(1/3)", "T": "0.3 / i", "F": 0.2, "A": 0.5, "B": 0.3}
        return {"model": model, "initial.u": "(sin(pi*x)*sin(pi*y))^2 / i^2", "initial.v": 0, "sensitivity": {}}

    few, many = (measure("stepping", case(count)) for count in (3, 30))
    print(f"N = 30 over N = 3, per step: {many['step'] / few['step']:.1f}")
    with tempfile.TemporaryDirectory() as cache:
        start = measure("stepping", {**case(100), "time.end": 0.01}, **cold_cache(cache))["start"]
        print(f"N = 100, cold cache: first step done after {start:.0f} s")


def memory() -> None:
    print(f"Gradient of 5,000 steps at 64²: peak {measure('long_gradient')['peak_gib']:.2f} GiB")
    found = measure("repeated")
    print(f"Resident after 20 gradients: {found['after_20']:.0f} MiB. After 200: {found['after_200']:.0f} MiB")


def ranks() -> None:
    def step(count: int) -> float:
        return measure("stepping", {"mesh.cells": [256, 256]}, ranks=count)["step"]

    # Two serial runs side by side exchange nothing, so they show what the second core can give at best.
    with ThreadPoolExecutor(2) as pool:
        rounds = [(step(1), step(2), max(pool.map(step, (1, 1)))) for _ in range(4)]
    one, two, side_by_side = map(min, zip(*rounds, strict=True))
    print(f"256² on two ranks: {one / two:.2f} times faster. Two independent runs: {2 * one / side_by_side:.2f}")
    seconds = []
    for count in (1, 2):
        with tempfile.TemporaryDirectory() as out:
            sweep = ["uq", thermo_fd.example("coupled"), "--out", out, "--set", "uq.samples=95"]
            seconds.append(seconds_of("-m", "thermo_fd", *sweep, ranks=count))
    print(f"A sweep of 95 samples on two ranks, start to finish: {seconds[0] / seconds[1]:.2f} times faster")


def chaos() -> None:
    sampling_cost.main()
    with tempfile.TemporaryDirectory() as out:
        result = thermo_fd.uq(thermo_fd.load_case(sampling_cost.uncertain_case(), {"uq.error_bound": True}), out)
        after = time.time() - max(path.stat().st_mtime for path in Path(out).glob("samples/*/*"))
    print(
        f"12 parameters, {result['samples']['count']} samples: statistics and report done {after:.1f} s after the last"
    )


def classes() -> None:
    for per_doubling in (4, 8, 16):
        print("{} classes, 100 cells, 500 steps: {:.2f} s".format(*size_classes.seconds(per_doubling)))


if __name__ == "__main__":
    solver = (column, forward, release, running, gradient, size, plume, million, species, memory, ranks, flow)
    sections = {section.__name__: section for section in (*solver, classes, fits, chaos, two_level)}
    sections |= {module.__name__: module.main for module in (multilevel, inversion, campaign)}
    for name in sys.argv[1:] or sections:
        print(f"== {name}", flush=True)
        sections[name]()
