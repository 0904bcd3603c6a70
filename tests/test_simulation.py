import numpy as np
import pytest
from support import EVERYTHING, SHARED, box, changed, linear_case, needs_shared, small_coupled, stacked, write_table

import thermo_fd
from thermo_fd import ComputationError, InputError
from thermo_fd.arrays import program
from thermo_fd.fem import cell_kernels
from thermo_fd.fem.solvers import linear_solver
from thermo_fd.physics import discretisation


def test_new_values_cost_no_symbolic_work_and_leave_no_trace(monkeypatch):
    simulation = thermo_fd.Simulation(small_coupled())
    first = simulation.solve()
    for owner, name in (
        (program.Program, "__init__"),
        (cell_kernels, "_written"),
        (discretisation, "MollifiedGradient"),
    ):
        monkeypatch.setattr(owner, name, lambda *_, name=name: pytest.fail(f"{name} was called again"))
    assert simulation.solve({"K": 0.5, "F1": -0.2}).quantities != first.quantities
    assert np.array_equal(stacked(simulation.solve()), stacked(first))


def test_a_linear_column_has_no_mollifier_no_heat_solve_and_one_matrix_per_phase(monkeypatch):
    from thermo_fd.fem.solvers.linear_solver import LinearSolver

    loads, load = [], LinearSolver._load

    def counted(solver, *rest):
        last = solver._loaded
        load(solver, *rest)
        loads.extend([solver._name] * (solver._loaded is not last))

    monkeypatch.setattr(LinearSolver, "_load", counted)
    simulation = thermo_fd.Simulation(
        changed(thermo_fd.example("column"), mollifier={"radius": 1}, solver__compile=False)
    )
    simulation.solve()
    assert loads == ["u1"] * 4  # an Euler start and BDF2, before and after the pulse's edge
    assert "mollified_gradient" not in vars(simulation._solver.discretisation)


def test_a_coefficient_gives_the_same_result_as_a_number_a_formula_and_a_field():
    simulation = thermo_fd.Simulation(small_coupled())
    expected = stacked(simulation.solve())
    lists = {
        f"model__{f}": [f"{simulation.case.parameters[f'{f}{i}']} * (1 + x - x)" for i in (1, 2, 3)] for f in "DTFAB"
    }
    formulas = small_coupled(sensitivity={}, **lists)
    fields = {name: np.full(81, value) for name, value in simulation.case.parameters.items()}
    assert stacked(thermo_fd.Simulation(formulas).solve()) == pytest.approx(expected, abs=1e-9)
    assert stacked(simulation.solve(fields)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "case",
    [
        changed(EVERYTHING),
        changed(EVERYTHING, time__scheme="euler"),
        small_coupled(),
        changed(thermo_fd.example("column")),
    ],
)
def test_the_mass_balance_closes(case):
    assert thermo_fd.run(case)["mass_balance"]["closure"] < 1e-8


def test_the_balance_has_the_right_entries():
    assert all(
        abs(value) > 1e-4
        for name, value in thermo_fd.run(changed(EVERYTHING))["mass_balance"].items()
        if name != "closure"
    )
    assert thermo_fd.run(thermo_fd.example("column"))["mass_balance"]["in"] == pytest.approx(5 * 2, rel=1e-12)


@pytest.mark.parametrize("options", [{"pc_type": "lu"}, {"ksp_type": "bcgs", "pc_type": "jacobi"}, {"pc_type": "gamg"}])
def test_petsc_options_change_the_solver_and_not_the_answer(options):
    simulation = thermo_fd.Simulation(small_coupled(solver__petsc=options))
    assert stacked(simulation.solve()) == pytest.approx(
        stacked(thermo_fd.Simulation(small_coupled()).solve()), abs=1e-8
    )
    (ksp,) = simulation._solver.discretisation.heat_solvers.solver(0, False)._solvers.values()
    assert ksp.getPC().getType() == options["pc_type"]


@pytest.mark.parametrize(("conductivity", "method"), [(1.0, "ilu5"), (5.0, "kept lu"), (5.0, "multigrid")])
def test_a_stiff_case_gets_a_stronger_preconditioner_and_matches_a_direct_solve(conductivity, method, monkeypatch):
    if method == "multigrid":  # as on a mesh that is too large to factorise
        monkeypatch.setitem(linear_solver._FACTORISE_UP_TO, 2, 0)
    case = small_coupled(mesh__cells=[48, 48], model__K=conductivity, time__end=0.12)
    simulation = thermo_fd.Simulation(case)
    direct = thermo_fd.Simulation(changed(case, solver__petsc={"pc_type": "lu"})).solve()
    assert stacked(simulation.solve()) == pytest.approx(stacked(direct), abs=1e-8)
    assert simulation._solver.discretisation.heat_solvers.solver(0, False)._method == method


def test_a_failed_linear_solve_is_an_error():
    with pytest.raises(ComputationError, match="t = 0.04.*theta.*DIVERGED"):
        thermo_fd.Simulation(
            small_coupled(solver__petsc={"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1})
        ).solve()
    with pytest.raises(InputError, match="solver.petsc"):
        thermo_fd.Simulation(small_coupled(solver__petsc={"pc_type": "nonsense"})).solve()


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_non_finite_value_stops_the_run_and_keeps_the_output(tmp_path, dimension):
    case = linear_case(dimension, 8, model__species=2, aggregation={"rate": 1e6})
    with pytest.raises(ComputationError, match=r"u[12] is not finite at t = 0\.\d+"):
        thermo_fd.run(case, tmp_path)
    kept = thermo_fd.load_result(tmp_path)
    assert kept["status"] == "failed"
    assert 2 < len(kept.arrays["times"]) < 21
    assert np.isfinite(kept.arrays["u"]).all()
    assert any("negative" in warning and "time.step" in warning for warning in kept.warnings)


def test_warnings_come_with_a_remedy_that_works():
    assert not thermo_fd.run(small_coupled(mesh__cells=[24, 24], time__step=0.01)).warnings
    (warning,) = thermo_fd.check(small_coupled(mollifier__radius=0.1)).warnings
    assert "mesh.cells = [22, 22]" in warning
    assert not thermo_fd.check(small_coupled(mollifier__radius=0.1, mesh__cells=[22, 22])).warnings
    column = changed(thermo_fd.example("column"), model__D=0.05, estimate={})
    with pytest.warns(thermo_fd.ResultWarning, match=r"Péclet number is 10.*mesh.cells = \[500\]"):
        thermo_fd.check(column)
    assert not thermo_fd.check(changed(column, mesh__cells=[500])).warnings


def test_bad_values_are_refused():
    simulation = thermo_fd.Simulation(linear_case())
    for values, cause in (
        ({"D": 1}, "Did you mean 'D1'"),
        ({"A1": np.nan}, "finite"),
        ({"A1": [1, 2]}, "vertex"),
        ({"F1": 1}, "mollifier"),
        ({"D1": -1}, "positive"),
    ):
        with pytest.raises(InputError, match=cause):
            simulation.solve(values)


def test_si_units_give_the_results_gradients_and_fit_of_the_scaled_twin(tmp_path):
    si, scaled = (changed(thermo_fd.example(name), mesh__cells=[16, 8]) for name in ("si_units", "si_scaled"))
    first, second = thermo_fd.sensitivity(si), thermo_fd.sensitivity(scaled)
    for name, unit in (("deposit", 1e9), ("cold_side", 1e15)):
        assert first["quantities"][name] == pytest.approx(unit * second["quantities"][name], rel=1e-8)
        assert first["normalised"][name] == pytest.approx(second["normalised"][name], rel=1e-4, abs=1e-9)
    truth = thermo_fd.run(changed(scaled, model__D=[0.13, 0.08], model__A=[1.4, 2.0])).arrays
    times, values = (
        truth["times"][2::4],
        truth["series"][2::4, 1] * (1 + 0.01 * np.random.default_rng(0).standard_normal(10)),
    )
    fits = []
    for case, time, length, amount in ((si, 1e4, 1e-3, 1e15), (scaled, 1, 1, 1)):
        source = {
            "file": write_table(tmp_path / "synthetic.csv", t=times * time, c=values * amount),
            "time": "t",
            "measured": "c",
        }
        source |= {"value": "u1", "at": [0.75 * length, 0.25 * length]}
        units = {"D1": length**2 / time, "A1": 1 / time}
        bounds = {"D1": {"min": 0.01 * units["D1"], "max": units["D1"]}, "A1": {"min": 0, "max": 10 * units["A1"]}}
        found = thermo_fd.estimate(
            changed(case, observations=[source], estimate={"parameters": bounds, "refine": False})
        )
        fits.append([found["estimates"][name][key] / unit for name, unit in units.items() for key in ("value", "std")])
    assert fits[0] == pytest.approx(fits[1], rel=1e-5)


def coupled_on(mesh, **overrides):
    quantities = {"size": {"integral": "1"}, "deposit": {"integral": "v1"}}
    return small_coupled(mesh=mesh, quantities=quantities, initial={"theta": "1 + x", "u": "1 + x*y"}, **overrides)


def test_a_coupled_case_runs_in_a_box():
    assert (
        thermo_fd.run(coupled_on(box(4, 3, 5), boundary={"front": {"u": "no-flux"}}))["mass_balance"]["closure"] < 1e-8
    )


@needs_shared
@pytest.mark.parametrize("refine", [0, 1])
@pytest.mark.parametrize(
    ("name", "measure", "wall"),
    [
        ("skfem_annulus", 0.735267, "inter"),
        ("skfem_square", 1, "top"),
        ("skfem_internal", 1, "left"),
        ("petsc_square_bin_physnames", 1, "rightside"),
        ("petsc_square_quad", 0.1, "5"),
        ("petsc_gmsh-3d-binary-64", 1, "1"),
    ],
)
def test_a_coupled_case_runs_on_other_projects_meshes(name, measure, wall, refine):
    mesh = {"file": SHARED / "meshes" / f"{name}.msh", "refine": refine}
    case = coupled_on(mesh, boundary={wall: {"u": "no-flux", "theta": {"flux": 0.1}}})
    result = thermo_fd.run(case)
    assert result["quantities"]["size"] == pytest.approx(measure, rel=1e-6)
    assert result["quantities"]["deposit"] > 0
    assert result["mass_balance"]["closure"] < 1e-8


@needs_shared
def test_quadrilaterals_converge_at_second_order():
    mesh = {"file": SHARED / "meshes" / "petsc_square_quad.msh"}
    closed = {side: {"u": "no-flux"} for side in ("bottom", "top", "leftside", "rightside")}
    cases = [
        changed(coupled_on({**mesh, "refine": k}, boundary=closed), quantities__deposit__integral="v1*theta^2")
        for k in range(3)
    ]
    gaps = np.diff([thermo_fd.Simulation(case).solve().quantities["deposit"] for case in cases])
    assert np.log2(gaps[0] / gaps[1]) > 1.8


@needs_shared
def test_meshes_and_names_that_cannot_work_are_refused_with_the_cause():
    with pytest.raises(InputError, match="mixed cells"):
        coupled_on({"file": SHARED / "meshes" / "skfem_mixedtriquad.msh"})
    with pytest.raises(InputError, match="boundary.internal: it lies inside"):
        coupled_on({"file": SHARED / "meshes" / "skfem_internal.msh"}, boundary={"internal": {"u": "no-flux"}})
