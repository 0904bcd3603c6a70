"""Firedrake meshes, Functions and tapes going in, and Functions coming out."""

import pickle

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from support import ROOT, box, changed, linear_case, python, write_table

import thermo_fd
from thermo_fd import InputError, ResultWarning
from thermo_fd.stepping.tape import new_tape


def flow_case(mesh, inlet="1", outlet="2", **model):
    walls = {inlet: {"u": {"inflow": 1}}, outlet: {"u": "outflow"}}
    return {
        "mesh": mesh,
        "time": {"end": 0.4, "step": 0.05},
        "model": {"species": 1, "D": 0.1, "A": 0.5, "velocity": [1, 0], **model},
        "boundary": walls,
        "quantities": {"deposit": {"integral": "v1"}},
    }


def built_in(cells=8, **model):
    return flow_case(box(cells, cells), "left", "right", **model)


def deposit(case, values=None):
    return thermo_fd.Simulation(case).solve(values).quantities["deposit"]


def slope(number, control):
    found = pyadjoint.ReducedFunctional(number, pyadjoint.Control(control)).derivative()
    return found if isinstance(found, float) else found.dat.data_ro.sum()


def test_a_mesh_with_functions_and_expressions_is_the_same_case_as_its_text():
    mesh = fd.UnitSquareMesh(8, 8)
    x, y = fd.SpatialCoordinate(mesh)
    layered = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x < 0.5, 0.1, 0.3))
    flow = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(fd.as_vector([1 + y * (1 - y), 0]))
    given = changed(
        flow_case(mesh, D=layered, A=fd.sin(3 * x) ** 2, B=fd.Constant(0.2), velocity=flow), initial__u=x * y
    )
    text = built_in(D="0.1 + 0.2*step(x - 0.5)", A="sin(3*x)^2", B=0.2, velocity=["1 + y*(1 - y)", 0])
    text = changed(text, initial__u="x*y")
    assert deposit(given) == pytest.approx(deposit(text), rel=1e-10)
    ours, theirs = (thermo_fd.converge(case) for case in (given, text))
    assert ours["error_bound"]["value"] == pytest.approx(theirs["error_bound"]["value"], rel=0.02)
    ours, theirs = (thermo_fd.sensitivity(case)["gradient"]["deposit"]["B1"] for case in (given, text))
    assert ours == pytest.approx(theirs, rel=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda: fd.IntervalMesh(9, 2.0),
        lambda: fd.RectangleMesh(4, 3, 2, 1, quadrilateral=True),
        lambda: fd.BoxMesh(2, 2, 2, 2, 1, 1),
    ],
)
def test_each_kind_of_cell_keeps_its_markers_and_its_values(make):
    mesh = make()
    x = fd.SpatialCoordinate(mesh)[0]
    tables = {"mesh": mesh, "time": {"end": 1, "step": 1}, "model": {"species": 1, "D": 1}, "initial": {"u": x**2}}
    simulation = thermo_fd.Simulation(tables)
    assert simulation.mesh is mesh
    assert fd.assemble(x * simulation.ds("2")) == pytest.approx(2)
    assert (simulation.case.mesh.points[simulation.case.mesh.boundaries["2"], 0] == 2).all()
    start = thermo_fd.Simulation(changed(tables, mesh__refine=1)).solve(time=0)
    assert start.u[0] == pytest.approx(start.points[:, 0] ** 2, abs=1e-10)


def test_a_sweep_on_workers_and_a_fit_take_functions_and_results_can_be_stored(tmp_path):
    mesh = fd.UnitSquareMesh(4, 4)
    shape = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(1 + fd.SpatialCoordinate(mesh)[0])
    case = changed(flow_case(mesh, A="k * shape"), parameters={"k": 0.5, "shape": shape})
    sweep = {
        "uncertain": {"k": {"distribution": "uniform", "min": 0.2, "max": 1}},
        "uq": {"samples": 6, "error_bound": False},
    }
    found = thermo_fd.uq(changed(case, **sweep), tmp_path / "uq", jobs=2)["statistics"]["deposit"]["mean"]
    text = changed(built_in(4, A="k * (1 + x)"), parameters={"k": 0.5}, **sweep)
    assert found == pytest.approx(thermo_fd.uq(text)["statistics"]["deposit"]["mean"], rel=1e-9)
    other = changed(case, parameters__shape=2 * shape, **sweep)
    assert thermo_fd.uq(other, tmp_path / "uq", overwrite=True)["samples"]["reused"] == 0

    truth = thermo_fd.Simulation(case).solve({"k": 0.8})
    file = write_table(tmp_path / "synthetic.csv", x=truth.points[:, 0], y=truth.points[:, 1], c=truth.v[0])
    data = {"file": file, "time": 0.4, "measured": "c", "value": "v1", "at": ["x", "y"]}
    fit = thermo_fd.estimate(changed(case, observations=[data], estimate={"parameters": {"k": {"min": 0.1}}}))
    assert fit["estimates"]["k"]["value"] == pytest.approx(0.8, rel=1e-5)


def test_functions_and_arrays_map_both_ways():
    simulation = thermo_fd.Simulation(built_in())
    points, (x, y) = simulation.case.mesh.points, fd.SpatialCoordinate(simulation.mesh)
    rates = 1 + points[:, 0] + 3 * points[:, 1]
    function = simulation.function(rates)
    assert fd.errornorm(1 + x + 3 * y, function) < 1e-12
    assert np.array_equal(simulation.array(function), rates)
    assert simulation.array(fd.as_vector([x, y])) == pytest.approx(points)

    solution, reduced = simulation.solve({"A1": rates}), simulation.reduced_functional("deposit", ["A1"], {"A1": rates})
    for same in (reduced.controls[0].control, 1 + x + 3 * y):
        assert simulation.solve({"A1": same}).quantities == pytest.approx(solution.quantities)
    assert fd.assemble(solution.fields.v[0] * fd.dx) == pytest.approx(solution.quantities["deposit"])
    assert np.array_equal(pickle.loads(pickle.dumps(solution)).u, solution.u)
    moved = simulation.solve({"A1": rates + 1e-6 * points[:, 0]}).quantities["deposit"] - solution.quantities["deposit"]
    assert simulation.array(reduced.derivative()[0]) @ points[:, 0] == pytest.approx(moved / 1e-6, rel=1e-4)


def test_a_wall_is_measured_by_name_and_a_misleading_number_is_warned_of(recwarn):
    simulation = thermo_fd.Simulation(built_in())
    y = fd.SpatialCoordinate(simulation.mesh)[1]
    assert [fd.assemble(y * simulation.ds(name)) for name in ("top", "bottom", "right")] == pytest.approx([1, 0, 0.5])
    named = simulation.reduced_functional(lambda f: f.u[0] * simulation.ds("left"), ["A1"])
    assert not [warning for warning in recwarn if "ds(" in str(warning.message)]
    for functional in (lambda f: f.u[0] * fd.ds(2), lambda f: fd.assemble(f.u[0] * fd.ds(2))):
        with pytest.warns(ResultWarning, match=r"ds\(2\) is boundary.left"):
            assert simulation.reduced_functional(functional, ["A1"]).functional == pytest.approx(named.functional)


def test_taped_values_obey_the_chain_rule():
    simulation = thermo_fd.Simulation(built_in())
    by_rate = thermo_fd.sensitivity(simulation.case)["gradient"]["deposit"]["A1"]
    P1, DG0 = (fd.FunctionSpace(simulation.mesh, *element) for element in (("CG", 1), ("DG", 0)))
    for rate in (
        lambda k: fd.Function(P1).interpolate(2 * k**2),
        lambda k: fd.Function(DG0).interpolate(2 * k**2),
        lambda k: 2 * k**2,
    ):
        with new_tape():
            k = fd.Function(fd.FunctionSpace(simulation.mesh, "R", 0), val=0.5)
            assert slope(simulation.taped("deposit", {"A1": rate(k)}), k) == pytest.approx(2 * by_rate)
    with new_tape():
        k = pyadjoint.AdjFloat(0.25)
        assert slope(simulation.taped(lambda f: f.v[0] * fd.dx, {"A1": 2 * k}), k) == pytest.approx(2 * by_rate)
    blocks = len(pyadjoint.get_working_tape().get_blocks())
    assert simulation.taped("deposit", {"A1": 0.5}) == pytest.approx(simulation.solve().quantities["deposit"])
    assert len(pyadjoint.get_working_tape().get_blocks()) == blocks


def test_a_gradient_flows_back_through_the_callers_own_solve_on_two_ranks(tmp_path):
    python(ROOT / "studies" / "darcy_lens.py", "--quick", "--out", tmp_path, ranks=2)
    table = np.genfromtxt(tmp_path / "darcy_lens.csv", delimiter=",", names=True)
    assert table["taylor_rate"].min() >= 1.9
    assert table["by_lens"] == pytest.approx(table["by_differences"], rel=1e-4)


def test_a_function_that_no_gradient_can_reach_is_named():
    mesh = fd.UnitSquareMesh(4, 4)
    rate = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1)
    with new_tape(), pytest.warns(ResultWarning, match="No gradient flows back through model.A"):
        thermo_fd.Simulation(changed(flow_case(mesh, A=rate), mesh__refine=1)).taped("deposit")


def test_a_path_is_a_case_and_several_times_give_several_solutions():
    simulation = thermo_fd.Simulation(thermo_fd.example("column"))
    for solution, time in zip(simulation.solve(time=[3, 1, 2.5]), (3, 1, 2.5), strict=True):
        alone = simulation.solve(time=time)
        assert (solution.time, solution.quantities) == (time, pytest.approx(alone.quantities))
        assert np.allclose(solution.u, alone.u)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: thermo_fd.Simulation(3), "case: expected"),
        (lambda s: thermo_fd.Simulation(s.case, comm="world"), "comm: expected"),
        (lambda s: thermo_fd.run(s.case, 3), "out: expected"),
        (lambda s: thermo_fd.load_case(s.case, ["time.step"]), "overrides: expected"),
        (lambda s: thermo_fd.load_result(None), "load_result: expected"),
        (lambda s: changed(s.case, mesh=fd.PeriodicUnitIntervalMesh(5)), "periodic"),
        (lambda s: changed(s.case, mesh=fd.UnitCubeMesh(1, 1, 1, hexahedral=True)), "tetrahedra"),
        (lambda s: changed(s.case, model__A=fd.FunctionSpace(s.mesh, "CG", 1)), "model.A: expected a Function"),
        (lambda s: changed(s.case, model__A=lambda x: x), "model.A: expected a number"),
        (lambda s: changed(s.case, time__end=fd.SpatialCoordinate(s.mesh)[0]), "time.end: this must be one number"),
        (lambda s: changed(s.case, model__D=fd.SpatialCoordinate(s.mesh)[0] - 0.5), "model.D: a diffusivity"),
        (lambda s: changed(s.case, model__D=1 + fd.SpatialCoordinate(fd.IntervalMesh(4, 0.5))[0]), "does not reach"),
        (lambda s: s.solve([0.5]), "values: expected"),
        (lambda s: s.solve({"A1": "fast"}), "values: A1"),
        (lambda s: s.solve({"A1": fd.SpatialCoordinate(fd.UnitIntervalMesh(7))[0]}), "another mesh"),
        (lambda s: s.solve({"A9": fd.SpatialCoordinate(s.mesh)[0]}), "'A9' is not a parameter"),
        (lambda s: s.solve(time="end"), "time: expected"),
        (lambda s: s.function([1, 2]), "17 vertices"),
        (lambda s: s.array(np.zeros(17)), "array: expected"),
        (lambda s: s.ds("lfet"), "Did you mean 'left'"),
        (lambda s: s.taped(3), "functional: expected"),
        (lambda s: s.taped(lambda f: f.u[0] ** 2), "functional: expected"),
        (lambda s: s.reduced_functional("deposit", None), "parameters: expected"),
    ],
)
def test_a_wrong_type_is_an_input_error(call, message):
    with pytest.raises(InputError, match=message):
        call(thermo_fd.Simulation(linear_case()))


def test_a_function_in_the_case_can_be_replaced_by_name_and_is_read_again():
    mesh = fd.UnitSquareMesh(8, 8)
    rate = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1)
    simulation, expected = thermo_fd.Simulation(flow_case(mesh, A=rate)), deposit(built_in(A=2))
    for same in (2, 2 * rate, fd.Constant(2), np.full(81, 2)):
        assert simulation.solve({"A1": same}).quantities["deposit"] == pytest.approx(expected)
    rate.assign(2)
    assert simulation.solve().quantities["deposit"] == pytest.approx(expected)


def test_a_derivative_by_the_meshs_coordinates_is_refused():
    mesh = fd.UnitSquareMesh(4, 4)
    model = {"species": 1, "D": 0.2, "A": 0.5}
    simulation = thermo_fd.Simulation(
        {"mesh": mesh, "time": {"end": 1, "step": 0.5}, "model": model, "initial": {"u": 1}}
    )
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        shift = fd.Function(mesh.coordinates.function_space())
        mesh.coordinates.assign(mesh.coordinates + shift)
        rate = pyadjoint.AdjFloat(0.5)
        value = simulation.taped(lambda fields: fields.v[0] * fd.dx, {"A1": rate})
        by_shape, by_rate = (pyadjoint.ReducedFunctional(value, pyadjoint.Control(c)) for c in (shift, rate))
        pyadjoint.pause_annotation()
    assert by_rate.derivative() > 0
    with pytest.raises(thermo_fd.InputError, match="no derivative by its shape"):
        by_shape.derivative()
