"""What diffusivity does a square lattice of insulating discs give, and what does that do to the deposit? The cell
problem is solved in plain Firedrake. Its exact values are those of Perrins, McKenzie and McPhedran (1979)."""

import argparse
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import thermo_fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--out", type=Path, default=Path("results/pore_cell"), help="the folder for the figure and the table"
)
parser.add_argument("--quick", action="store_true", help="a small version")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

PUBLISHED = {0.1: 0.818177, 0.3: 0.537580, 0.5: 0.324657}
FREE_DIFFUSIVITY = 0.2


def pore_space(solid: float, cells: int) -> fd.MeshGeometry:
    """The unit cell without its disc. A ring of cells is bent so that it runs from the disc out to the square."""
    ring = fd.AnnulusMesh(2, 1, cells, 8 * cells)
    position = ring.coordinates.dat.data_ro
    distance = np.linalg.norm(position, axis=1, keepdims=True)
    direction, outwards = position / distance, distance - 1
    to_square = 0.5 / np.abs(direction).max(axis=1, keepdims=True)
    bent = fd.Function(ring.coordinates.function_space())
    bent.dat.data[:] = direction * np.sqrt(solid / np.pi) ** (1 - outwards) * to_square**outwards
    return fd.Mesh(bent)


def cell_integral(solid: float, cells: int) -> float:
    """∫ (1 + ∂x χ) over the pores.

    The periodic χ is odd in x, so it is zero on the left and right sides of the cell.
    """
    mesh = pore_space(solid, cells)
    space, x = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)[0]
    sides = fd.DirichletBC(space, 0, "on_boundary")
    sides.nodes = np.flatnonzero(np.abs(fd.Function(space).interpolate(x).dat.data_ro_with_halos) > 0.5 - 1e-9)
    corrector, test = fd.Function(space), fd.TestFunction(space)
    fd.solve(fd.dot(fd.grad(x + corrector), fd.grad(test)) * fd.dx == 0, corrector, sides)
    return fd.assemble((1 + corrector.dx(0)) * fd.dx)


slab = {
    "mesh": {"shape": "interval", "size": [1]},
    "time": {"end": 2},
    "model": {"species": 1, "A": 2},
    "boundary": {"left": {"u": {"value": 1}}, "right": {"u": "no-flux"}},
    "quantities": {"deposited": {"integral": "porosity * v1"}},
    "accuracy": {"tolerance": 0.01 if options.quick else 0.001},
}
figure, (cell, deposits) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
rows = []
for solid, published in PUBLISHED.items():
    integral, porosity = cell_integral(solid, 12 if options.quick else 32), 1 - solid
    upscaled = {"medium.porosity": porosity, "model.D": FREE_DIFFUSIVITY * integral / porosity}
    result = thermo_fd.run(thermo_fd.load_case(slab, upscaled))
    deposit, error = result["quantities"]["deposited"], result["quantity_errors"]["deposited"]["value"]
    rows.append([solid, integral, published, upscaled["model.D"], deposit, error])
    deposits.plot(result.arrays["points"][:, 0], result.arrays["v"][0], label=f"solid fraction {solid}")
    print(
        f"Solid fraction {solid}: {integral:.6f}, {integral / published - 1:+.3%} off. "
        f"Deposit {deposit:.4f} ± {error:.1g}"
    )

header = "solid_fraction,cell_integral,published,pore_diffusivity,deposit,error"
np.savetxt(options.out / "pore_cell.csv", rows, "%.6g", ",", header=header, comments="")
cell.plot(list(PUBLISHED), list(PUBLISHED.values()), "k+", markersize=14, label="Perrins, McKenzie and McPhedran")
cell.plot(*np.transpose(rows)[:2], "o", label="the cell problem")
cell.set(xlabel="solid fraction", ylabel="cell integral", title="From the pore cell")
deposits.set(xlabel="depth", ylabel="deposit per volume of pore water", title="To the slab")
cell.legend()
deposits.legend()
figure.savefig(options.out / "pore_cell.png")
