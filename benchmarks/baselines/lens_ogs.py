"""reference/lens.toml in OpenGeoSys 6.5, with Euler steps and direct solves. Usage: lens_ogs.py CELLS_IN_Y STEPS"""

# ruff: noqa: E501, E731, E741
import os
import pathlib
import subprocess
import sys
import tempfile

import meshio
import numpy as np

ny, steps = map(int, sys.argv[1:3])
nx = 2 * ny
scratch = tempfile.TemporaryDirectory()
d = pathlib.Path(scratch.name)
i = np.arange((nx + 1) * (ny + 1)).reshape(nx + 1, ny + 1)
P = np.c_[i.ravel() // (ny + 1) / ny, i.ravel() % (ny + 1) / ny, 0.0 * i.ravel()]
Q = np.stack([i[:-1, :-1], i[1:, :-1], i[1:, 1:], i[:-1, 1:]], -1).reshape(-1, 4)
C = P[Q].mean(1)
meshio.write(
    d / "m.vtu",
    meshio.Mesh(
        P, [("quad", Q)], cell_data={"K": [np.exp(-2 * np.exp(-((C[:, 0] - 1) ** 2 + (C[:, 1] - 0.5) ** 2) / 0.08))]}
    ),
)
for name, col, e in (("left", 0, 0), ("right", nx, nx - 1)):
    meshio.write(
        d / f"{name}.vtu",
        meshio.Mesh(
            P[i[col]],
            [("line", np.c_[:ny, 1 : ny + 1])],
            point_data={"bulk_node_ids": i[col].astype("u8")},
            cell_data={"bulk_element_ids": [(e * ny + np.arange(ny)).astype("u8")]},
        ),
    )
props = lambda extra="", **k: (
    "<properties>"
    + extra
    + "".join(f"<property><name>{a}</name><type>Constant</type><value>{b}</value></property>" for a, b in k.items())
    + "</properties>"
)
crit = "<convergence_criterion><type>DeltaX</type><norm_type>NORM2</norm_type><reltol>1e-4</reltol></convergence_criterion>"
proc = f'<process ref="p"><nonlinear_solver>n</nonlinear_solver>{crit}<time_discretization><type>BackwardEuler</type></time_discretization><time_stepping><type>FixedTimeStepping</type><t_initial>0</t_initial><t_end>2</t_end><timesteps><pair><repeat>{steps}</repeat><delta_t>{2 / steps}</delta_t></pair></timesteps></time_stepping></process>'
var = lambda n, bc: (
    f"<process_variable><name>{n}</name><components>1</components><order>1</order><initial_condition>zero</initial_condition><boundary_conditions>{bc}</boundary_conditions></process_variable>"
)
bc = lambda mesh, kind, body: f"<boundary_condition><mesh>{mesh}</mesh><type>{kind}</type>{body}</boundary_condition>"
robin = bc("left", "Robin", "<alpha>half</alpha><u_0>one</u_0>")
visc = "<property><name>viscosity</name><type>Linear</type><reference_value>1</reference_value><independent_variable><variable_name>temperature</variable_name><reference_condition>0</reference_condition><slope>1</slope></independent_variable></property>"
(
    d / "p.prj"
).write_text(f"""<?xml version="1.0"?><OpenGeoSysProject><meshes><mesh>m.vtu</mesh><mesh>left.vtu</mesh><mesh>right.vtu</mesh></meshes>
<processes><process><name>p</name><type>ComponentTransport</type><integration_order>2</integration_order><coupling_scheme>staggered</coupling_scheme>
<process_variables><concentration>c</concentration><pressure>h</pressure><temperature>T</temperature></process_variables><specific_body_force>0 0</specific_body_force></process></processes>
<media><medium id="0"><phases><phase><type>AqueousLiquid</type><components><component><name>c</name>{props(pore_diffusion=0.02, retardation_factor=1, decay_rate=0.5)}</component></components>{props(visc, density=1, specific_heat_capacity=1)}</phase>
<phase><type>Solid</type>{props(storage=0, density=1, specific_heat_capacity=0.5)}</phase></phases>
{props("<property><name>permeability</name><type>Parameter</type><parameter_name>K</parameter_name></property>", porosity=0.4, longitudinal_dispersivity=0.05, transversal_dispersivity=0.01, thermal_longitudinal_dispersivity=0, thermal_transversal_dispersivity=0, thermal_conductivity=0.02)}</medium></media>
<time_loop><global_process_coupling><max_iter>20</max_iter><convergence_criteria>{crit * 3}</convergence_criteria></global_process_coupling><processes>{proc * 3}</processes>
<output><type>VTK</type><prefix>out</prefix><timesteps><pair><repeat>1</repeat><each_steps>{steps}</each_steps></pair></timesteps><data_mode>Binary</data_mode><variables><variable>c</variable><variable>h</variable><variable>T</variable></variables><suffix>_{{:timestep}}</suffix></output></time_loop>
<parameters><parameter><name>K</name><type>MeshElement</type><field_name>K</field_name></parameter>{"".join(f"<parameter><name>{a}</name><type>Constant</type><value>{b}</value></parameter>" for a, b in {"zero": 0, "half": 0.5, "one": 1}.items())}</parameters>
<process_variables>{var("h", bc("left", "Neumann", "<parameter>half</parameter>") + bc("right", "Dirichlet", "<parameter>zero</parameter>"))}{var("T", robin)}{var("c", robin)}</process_variables>
<nonlinear_solvers><nonlinear_solver><name>n</name><type>Picard</type><max_iter>20</max_iter><linear_solver>l</linear_solver></nonlinear_solver></nonlinear_solvers>
<linear_solvers><linear_solver><name>l</name><eigen><solver_type>SparseLU</solver_type></eigen></linear_solver></linear_solvers></OpenGeoSysProject>""")
t = sum(os.times()[2:4])
r = subprocess.run(
    [pathlib.Path(sys.executable).parent / "ogs", "-l", "warn", "p.prj"], cwd=d, capture_output=True, text=True
)
t = sum(os.times()[2:4]) - t
if r.returncode:
    sys.exit(r.stdout[-2000:] + r.stderr[-2000:])
f = {
    k: v.reshape(nx + 1, ny + 1)
    for k, v in meshio.read(sorted(d.glob("out_*.vtu"), key=lambda p: int(p.stem[4:]))[-1]).point_data.items()
}
I = lambda a: np.trapezoid(a, dx=1 / ny)
print(
    "OGS",
    nx,
    ny,
    steps,
    "head {:.6f} heat {:.6f} mobile {:.6f}".format(I(f["h"][0]), I(I(f["T"])), I(I(f["c"]))),
    f"{t:.2f} CPU s",
)
