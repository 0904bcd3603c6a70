"""Writes, as JSON to the file named, results that must not depend on the number of ranks."""

import json
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
from support import EVERYTHING, FLOWING, OPEN, box, changed, small_coupled, taylor_rates

import thermo_fd


def results():
    found = {}
    cases = {
        "grid": small_coupled(mesh__cells=[24, 12], mollifier__radius=0.2, solver__memory_mib=0.05),
        "direct sum": small_coupled(mollifier__radius=0.1),
        "stiff": small_coupled(mesh__cells=[48, 48], model__K=5.0, model__D=1.0, time__end=0.08),
        "box": small_coupled(mesh=box(4, 3, 3), quantities={}, mollifier__radius=0.6, time__end=0.08),
        "box, direct sum": small_coupled(
            mesh=box(4, 3, 3), quantities={"rough": {"integral": "sin(5*x*theta)"}}, time__end=0.08
        ),
        "everything": changed(EVERYTHING),
        "open": changed(OPEN),
        "flow": changed(FLOWING, medium__sorbed="0.5 * u^0.6", accuracy={"check": False}),
    }
    for name, case in cases.items():
        result = thermo_fd.sensitivity(case)
        found[name] = [*result["quantities"].values(), *result.arrays["gradient"].ravel()]
    run = thermo_fd.run(cases["everything"])
    found["run"] = [*run.arrays["balance"][-1], *run.arrays["u"].ravel()]
    run = thermo_fd.run(cases["open"])
    found["open run"] = [
        *run.arrays["series"].ravel(),
        *run.arrays["balance"][-1],
        *run["solute_balances"]["salt"].values(),
    ]
    bound = thermo_fd.converge(changed(EVERYTHING, time__step=0.05))["error_bound"]
    found["bound"] = [bound[key] for key in ("value", "C4", "C5", "order_h")]
    fit = thermo_fd.estimate(changed(thermo_fd.example("column"), time__step=0.25, estimate__refine=False))
    found["fit"] = [estimate[key] for estimate in fit["estimates"].values() for key in ("value", "std")]
    mesh = fd.UnitSquareMesh(6, 5)
    x, y = fd.SpatialCoordinate(mesh)
    layers = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(0.1 + x * y)
    model = {"species": 1, "D": layers, "A": layers, "B": 0.2, "velocity": fd.as_vector([y**2, 0])}
    walls = {"1": {"u": {"inflow": 1}}, "2": {"u": "outflow"}}
    result = thermo_fd.sensitivity(
        {"mesh": mesh, "time": {"end": 0.4, "step": 0.05}, "model": model, "boundary": walls}
    )
    found["given"] = [*result.arrays["gradient"].ravel(), result["quantity_errors"]["deposited"]["space"]]
    return found


def rates():
    simulation = thermo_fd.Simulation(changed(EVERYTHING))
    field = {"A1": 0.5 + simulation.case.mesh.points[:, 0]}
    reduced = simulation.reduced_functional(
        lambda f: (f.u[0] * f.theta + f.v[0] ** 2) * fd.dx, list(simulation.case.parameters), field
    )
    added = thermo_fd.Simulation(changed(OPEN))
    other = added.reduced_functional("passed", added.case.variable_parameters())
    flowing = thermo_fd.Simulation(changed(FLOWING))
    field = {"kappa": 1 + flowing.case.mesh.points[:, 0]}
    flow = flowing.reduced_functional("mixed", flowing.case.variable_parameters(), field)
    return np.min(
        [taylor_rates(reduced, size=1.0), taylor_rates(other, size=4.0), taylor_rates(flow, size=0.5)], axis=0
    )


if __name__ == "__main__":
    printed = json.dumps({"results": results(), "rates": np.array(rates()).tolist()})
    if fd.COMM_WORLD.rank == 0:
        Path(sys.argv[1]).write_text(printed)
