"""The paper's scheme as a Firedrake tutorial would write it, with every operation on the tape.

It shares only the mollifier's matrix with the package, and that has its own tests.
"""

import firedrake as fd
import firedrake.adjoint
import numpy as np
import pyadjoint
from firedrake import dot, dx, grad


class MatrixBlock(pyadjoint.Block):
    def __init__(self, matrix, field):
        super().__init__()
        self.matrix, self.space = matrix, field.function_space()
        self.add_dependency(field)

    def recompute_component(self, inputs, block_variable, idx, prepared):
        return fd.Function(self.space, val=self.matrix @ inputs[0].dat.data_ro)

    def evaluate_adj_component(self, inputs, adj_inputs, block_variable, idx, prepared=None):
        return fd.Cofunction(self.space.dual(), val=adj_inputs[0].dat.data_ro @ self.matrix)


def apply(matrix, field):
    block = MatrixBlock(matrix, field)
    result = block.recompute_component([field], None, 0, None)
    pyadjoint.get_working_tape().add_block(block)
    block.add_output(result.create_block_variable())
    return result


def plain_gradient(simulation, cells, steps):
    """∫ θ v1 + u2² at the end of reference/coupled_2d.toml, and its derivative by every coefficient."""
    case, mesh = simulation.case, fd.UnitSquareMesh(cells, cells)
    V, R = fd.FunctionSpace(mesh, "P", 1), fd.FunctionSpace(mesh, "R", 0)
    order = np.linalg.norm(mesh.coordinates.dat.data_ro[:, None] - case.mesh.points, axis=2).argmin(axis=1)
    matrices = np.stack([simulation.mollified_gradient(unit)[:, order] for unit in np.eye(len(order))[order]], axis=-1)
    p = {name: fd.Function(R, val=value) for name, value in case.parameters.items()}
    tau, (x, y), w, q = case.time.end / steps, fd.SpatialCoordinate(mesh), fd.TrialFunction(V), fd.TestFunction(V)

    def nodal(expression):
        return fd.Function(V).interpolate(expression)

    def mollified(field):
        return fd.as_vector([apply(matrix, field) for matrix in matrices])

    def solved(form, bcs=None):
        result = fd.Function(V)
        fd.solve(fd.lhs(form) == fd.rhs(form), result, bcs=bcs)
        return result

    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        try:
            bump = (fd.sin(fd.pi * x) * fd.sin(fd.pi * y)) ** 2
            theta = nodal(1 + fd.cos(fd.pi * x) * fd.cos(fd.pi * y))
            u, v = [nodal(2 * bump), nodal(bump**2), fd.Function(V)], [fd.Function(V), nodal(0.1 * x), fd.Function(V)]
            for _ in range(steps):
                soret, dufour = mollified(theta), mollified(nodal(sum(p[f"T{i + 1}"] * u[i] for i in range(3))))
                reaction = [
                    nodal(p["rate"] * r) for r in (-u[0] * (u[0] + u[1]), u[0] * (u[0] / 2 - u[1]), u[0] * u[1])
                ]
                theta = solved(
                    ((w - theta) / tau - dot(dufour, grad(w))) * q * dx + p["K"] * dot(grad(w), grad(q)) * dx
                )
                for i in range(3):
                    D, F, A, B = (p[f"{family}{i + 1}"] for family in "DFAB")
                    rest = (w - u[i]) / tau - F * dot(soret, grad(w)) + (A * w - B * v[i]) / (1 + tau * B) - reaction[i]
                    u[i] = solved(rest * q * dx + D * dot(grad(w), grad(q)) * dx, fd.DirichletBC(V, 0, "on_boundary"))
                    v[i] = nodal((v[i] + tau * A * u[i]) / (1 + tau * B))
            value = fd.assemble((theta * v[0] + u[1] ** 2) * dx)
        finally:
            pyadjoint.pause_annotation()
    reduced = pyadjoint.ReducedFunctional(value, [pyadjoint.Control(c) for c in p.values()], tape=tape)
    return float(value), [slope.dat.data_ro[0] for slope in reduced.derivative()]
