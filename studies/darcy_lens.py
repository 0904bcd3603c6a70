"""How does a lens of low permeability change the deposit? Darcy flow is solved in plain Firedrake, and one gradient
runs back through both solves. It runs under mpiexec too."""

import argparse
from pathlib import Path

import firedrake as fd
import firedrake.adjoint
import matplotlib.pyplot as plt
import numpy as np
import pyadjoint

import thermo_fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--out", type=Path, default=Path("results/darcy_lens"), help="the folder for the figure and the table"
)
parser.add_argument("--quick", action="store_true", help="a small version")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

cells = 10 if options.quick else 32
mesh = fd.RectangleMesh(2 * cells, cells, 2, 1)
x, y = fd.SpatialCoordinate(mesh)
P1, P2 = (fd.FunctionSpace(mesh, "CG", degree) for degree in (1, 2))
lens = fd.Function(P1).interpolate((1 - fd.tanh(4 * (((x - 1) / 0.4) ** 2 + ((y - 0.5) / 0.22) ** 2 - 1))) / 2)
log_permeability = fd.Function(P1).interpolate(-2 * lens)

firedrake.adjoint.continue_annotation()
control = pyadjoint.Control(log_permeability)
permeability, head, test = fd.exp(log_permeability), fd.Function(P2), fd.TestFunction(P2)
heads = [fd.DirichletBC(P2, 0.8, 1), fd.DirichletBC(P2, 0, 2)]
fd.solve(permeability * fd.dot(fd.grad(head), fd.grad(test)) * fd.dx(degree=4) == 0, head, heads)

simulation = thermo_fd.Simulation(
    {
        "mesh": mesh,
        "time": {"end": 2, "step": 0.1 if options.quick else 0.02, "scheme": "bdf2"},
        "medium": {"porosity": 0.4, "darcy_flux": -permeability * fd.grad(head), "dispersivity": [0.08, 0.02]},
        "model": {"species": 1, "D": 0.005, "A": 0.5},
        "boundary": {"1": {"u": {"inflow": 1}}, "2": {"u": "outflow"}, "3": {"u": "no-flux"}, "4": {"u": "no-flux"}},
    }
)
deposit = simulation.taped("deposited")
firedrake.adjoint.pause_annotation()

solution, reduced = simulation.solve(), pyadjoint.ReducedFunctional(deposit, control)
gradient = reduced.derivative()
by_lens = simulation.array(gradient) @ simulation.array(lens)
density = simulation.array(gradient) / simulation.array(fd.assemble(fd.TestFunction(P1) * fd.dx))
more, less = (reduced(fd.Function(P1).assign(log_permeability + step * lens)) for step in (1e-3, -1e-3))
rate = pyadjoint.taylor_test(reduced, log_permeability, fd.Function(P1).interpolate(lens * (1 + x)))

maps = {
    "log permeability": simulation.array(log_permeability),
    "deposit v1": solution.v[0],
    "gradient of the total deposit": density,
}
figure, panels = plt.subplots(1, 3, figsize=(13, 2.6), layout="constrained")
for axes, (name, values) in zip(panels, maps.items(), strict=True):
    low, high = np.quantile(values, [0.01, 0.99])
    image = axes.tripcolor(
        *solution.points.T, simulation.case.mesh.cells, values, shading="gouraud", vmin=low, vmax=high
    )
    figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    axes.set(xlabel="x", ylabel="y", title=name, aspect="equal", xlim=(0, 2), ylim=(0, 1))
if mesh.comm.rank == 0:
    row, header = [deposit, by_lens, (more - less) / 2e-3, rate], "deposit,by_lens,by_differences,taylor_rate"
    np.savetxt(options.out / "darcy_lens.csv", [row], "%.9g", ",", header=header, comments="")
    figure.savefig(options.out / "darcy_lens.png")
    print(
        f"The deposit is {deposit:.4g}. Its slope by the lens's log permeability is {by_lens:.4g}. "
        f"Taylor rate {rate:.2f}"
    )
