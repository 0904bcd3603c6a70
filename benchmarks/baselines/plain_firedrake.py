"""reference/coupled_2d.toml as a Firedrake tutorial would write it: one solver object
per equation, LU, every operation on the tape. Usage: plain_firedrake.py CELLS STEPS [gradient]
"""

import json
import sys
import time

import firedrake as fd
import firedrake.adjoint as adjoint
import numpy as np
from direct_mollifier import direct_mollifier
from firedrake import dot, dx, grad
from pyadjoint import Block, annotate_tape, get_working_tape

cells, steps = map(int, sys.argv[1:3])
start = time.perf_counter()
mesh = fd.UnitSquareMesh(cells, cells)
V, W, R = fd.FunctionSpace(mesh, "P", 1), fd.VectorFunctionSpace(mesh, "P", 1), fd.FunctionSpace(mesh, "R", 0)
G = direct_mollifier(mesh.coordinates.dat.data_ro, V.cell_node_list, 0.15)


def apply(f):
    return fd.Function(W, val=np.column_stack([g @ f.dat.data_ro for g in G]))


class Mollify(Block):
    def recompute_component(self, inputs, block_variable, idx, prepared):
        return apply(inputs[0])

    def evaluate_adj_component(self, inputs, adj_inputs, block_variable, idx, prepared=None):
        seed = adj_inputs[0].dat.data_ro
        return fd.Cofunction(V.dual(), val=sum(g.T @ seed[:, k] for k, g in enumerate(G)))


def mollify(f):
    result = apply(f)
    if annotate_tape():
        block = Mollify()
        block.add_dependency(f)
        get_working_tape().add_block(block)
        block.add_output(result.create_block_variable())
    return result


def scalars(*values):
    return [fd.Function(R, val=value) for value in values]


def forward(steps):
    tau = fd.Constant(0.2 / steps)
    x, y = fd.SpatialCoordinate(mesh)
    bump = (fd.sin(fd.pi * x) * fd.sin(fd.pi * y)) ** 2
    theta = fd.Function(V).interpolate(1 + fd.cos(fd.pi * x) * fd.cos(fd.pi * y))
    u = [fd.Function(V).interpolate(f) for f in (2 * bump, bump**2, fd.Constant(0))]
    v = [fd.Function(V).interpolate(f) for f in (fd.Constant(0), 0.1 * x, fd.Constant(0))]
    new, mixed = [fd.Function(V) for _ in range(4)], fd.Function(V)
    b_theta, b_u = fd.Function(W), fd.Function(W)
    f, q = fd.TrialFunction(V), fd.TestFunction(V)
    reaction = [-rate * u[0] * (u[0] + u[1]), rate * u[0] * (u[0] / 2 - u[1]), rate * u[0] * u[1]]
    forms = [((f - theta) / tau - dot(b_u, grad(f))) * q * dx + K * dot(grad(f), grad(q)) * dx]
    for i in range(3):
        swap = (A[i] * f - B[i] * v[i]) / (1 + tau * B[i])
        forms.append(
            ((f - u[i]) / tau - F[i] * dot(b_theta, grad(f)) + swap - reaction[i]) * q * dx
            + D[i] * dot(grad(f), grad(q)) * dx
        )
    walls = [None] + [fd.DirichletBC(V, 0, "on_boundary")] * 3
    solvers = [
        fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(fd.lhs(form), fd.rhs(form), out, bcs=bc),
            solver_parameters={"ksp_type": "preonly", "pc_type": "lu"},
        )
        for form, out, bc in zip(forms, new, walls, strict=True)
    ]
    for _ in range(steps):
        b_theta.assign(mollify(theta))
        b_u.assign(mollify(mixed.interpolate(sum(t * w for t, w in zip(T, u, strict=True)))))
        for solver in solvers:
            solver.solve()
        theta.assign(new[0])
        for i in range(3):
            u[i].assign(new[1 + i])
            v[i].interpolate((v[i] + tau * A[i] * u[i]) / (1 + tau * B[i]))
    return fd.assemble((v[0] + 2 * v[1]) * dx)


def timed(job):
    began = time.perf_counter()
    result = job()
    return time.perf_counter() - began, result


K, rate = scalars(0.2, 2.0)
D, T, F = scalars(0.15, 0.1, 0.05), scalars(0.3, 0.2, 0.1), scalars(0.2, 0.3, 0.4)
A, B = scalars(0.5, 1.0, 1.5), scalars(0.3, 0.2, 0.1)
report = {"setup": time.perf_counter() - start}
forward(1)  # compile the kernels outside the timing
report["forward"], report["settled"] = timed(lambda: forward(steps))
if "gradient" in sys.argv:
    adjoint.continue_annotation()
    report["taping"], settled = timed(lambda: forward(steps))
    adjoint.pause_annotation()
    controls = [K, D[0], T[0], F[1], A[1], B[1], rate]
    reduced = adjoint.ReducedFunctional(settled, [adjoint.Control(c) for c in controls])
    reduced.derivative()  # likewise
    report["replay"], _ = timed(lambda: reduced(controls))
    report["reverse"], slopes = timed(reduced.derivative)
    report["gradient"] = [float(s.dat.data_ro[0]) for s in slopes]
print(json.dumps(report))
