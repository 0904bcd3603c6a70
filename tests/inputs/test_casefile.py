import tracemalloc

import pytest
from support import REFERENCE, changed, reference_case, unstructured_square

import thermo_fd
from thermo_fd import InputError

BAD = [
    ({"modle": {}}, "modle: unknown key. Did you mean 'model'"),
    ({"mesh__cell": [4, 4]}, "mesh.cell: unknown key. Did you mean 'cells'"),
    ({"aggregation__kernel": "brownain"}, "aggregation.kernel.*Did you mean 'brownian'"),
    ({"aggregation__kernel": [[1, 2, 3], [1, 2, 3], [1, 2, 3]]}, "aggregation.kernel.*symmetric"),
    ({"quantities__heat__integral": "thetta"}, "quantities.heat.integral.*Did you mean 'theta'"),
    ({"quantities__heat__integral": "sqrt(x - 2) * theta"}, "quantities.heat.integral.*undefined"),
    ({"sensitivity__parameters": ["rat"]}, "sensitivity.parameters.*Did you mean 'rate'"),
    ({"boundary__lefft__u": "no-flux"}, "boundary.lefft.*Did you mean 'left'"),
    ({"boundary__left__u": "noflux"}, "boundary.left.u.*Did you mean 'no-flux'"),
    ({"initial__theta": "z"}, "initial.theta.*'z' is not known"),
    ({"model__D": [0.1, 0.1]}, "model.D.*length 3"),
    ({"model__velocity": [1]}, "model.velocity.*length 2"),
    ({"model__D": [0.1, -0.1, 0.1]}, r"model.D \(species 2\).*positive"),
    ({"model__K": "x - 0.5"}, "model.K.*positive.* at x = "),
    ({"model__A": -1}, "model.A.*negative"),
    ({"model__F": float("nan")}, "model.F.*finite"),
    ({"model__F": True}, "model.F.*expected a number"),
    ({"time__step": 0}, "time.step.*positive"),
    ({"time__end": 10**400}, "time.end.*finite"),
    ({"mesh__cells": [4.5, 4]}, "mesh.cells.*whole"),
    ({"initial__theta": "log(x)"}, "initial.theta.*undefined.*x = 0"),
    ({"boundary__left__theta": {"value": "1/x"}}, "boundary.left.theta.value.*undefined"),
    ({"quantities__theta_probe__at": [1.2, 0.5]}, "quantities.theta_probe.at.*outside the mesh"),
    ({"mesh": {"file": "absent.msh"}}, "mesh.file.*does not exist"),
    ({"parameters": {"x": 1}}, "parameters.x"),
    ({"parameters": {"K": 1}}, "parameters.K.*already"),
    (
        {"parameters": {"delta": 0.2}, "mollifier__radius": "delta", "sensitivity__parameters": ["delta"]},
        "sets mollifier.radius",
    ),
    ({"uncertain__K": {"distribution": "unifrom"}}, "uncertain.K.distribution.*Did you mean 'uniform'"),
    ({"uncertain__K": {"distribution": "uniform", "min": 2, "max": 1}}, "uncertain.K.min"),
    ({"format": 2}, "format.*Upgrade"),
    ({"mesh__cells": [10**5, 10**5]}, "mesh.cells.*limit"),
    ({"mesh__refine": 20}, "mesh.refine.*limit"),
    ({"time__step": 1e-12}, "time.step.*limit"),
    ({"model__species": 10**6}, "model.species.*limit"),
    ({"uq__samples": 10**9}, "uq.samples.*limit"),
    ({"initial__theta": "x+" * 10**5 + "x"}, "initial.theta.*limit"),
]


@pytest.mark.parametrize(("overrides", "message"), BAD, ids=[message[:30] for _, message in BAD])
def test_bad_input_names_its_key_and_cause_before_taking_memory(overrides, message):
    reference_case()  # so that imports are not counted
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            reference_case(**overrides)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_coupling_needs_a_mollifier():
    with pytest.raises(InputError, match="mollifier.radius.*model.F"):
        changed(thermo_fd.example("column"), model__F=1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_case_files_load_however_they_were_saved(tmp_path, encoding):
    text = "# 20 °C\n" + (REFERENCE / "coupled_2d.toml").read_text()
    (tmp_path / "case.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert thermo_fd.load_case(tmp_path / "case.toml").resolved == reference_case().resolved


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"[mesh\n", "line 1"),
        (bytes(range(256)), "not a text file"),
        (b"#" * 2**21, "limit"),
        (b"a=" + b"[" * 9999, "nested"),
        (b"a." * 9999 + b"a=1", "nested"),
        (b"", "mesh.*required"),
    ],
    ids=range(6),
)
def test_a_damaged_case_file_is_refused(tmp_path, content, message):
    (tmp_path / "case.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        thermo_fd.load_case(tmp_path / "case.toml")


@pytest.mark.parametrize("share", [0, 0.02, 0.3, 0.8, 0.99])
def test_a_mesh_file_that_is_cut_short_is_refused(tmp_path, share):
    path = tmp_path / "cut.msh"
    mesh = unstructured_square(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="mesh.file.*damaged"):
        reference_case(mesh=mesh)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_mesh_file_that_an_editor_saved_again_loads(tmp_path, encoding):
    path = tmp_path / "saved.msh"
    mesh = unstructured_square(path)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert reference_case(mesh=mesh).mesh.volumes.sum() == pytest.approx(1)


def test_a_boundary_in_two_physical_groups_is_in_both(tmp_path):
    entities = "$Entities\n0 2 1 0\n1 0 0 0 1 0 0 2 5 8 0\n2 0 0 0 0 1 0 1 8 0\n1 0 0 0 1 1 0 1 9 0\n$EndEntities\n"
    nodes = "$Nodes\n1 3 1 3\n2 1 0 3\n1\n2\n3\n0 0 0\n1 0 0\n0 1 0\n$EndNodes\n"
    elements = "$Elements\n3 3 1 3\n1 1 1 1\n1 1 2\n1 2 1 1\n2 1 3\n2 1 2 1\n3 1 2 3\n$EndElements\n"
    (tmp_path / "m.msh").write_text("$MeshFormat\n4.1 0 8\n$EndMeshFormat\n" + entities + nodes + elements)
    boundaries = reference_case(mesh={"file": tmp_path / "m.msh"}).mesh.boundaries
    assert {name: len(facets) for name, facets in boundaries.items()} == {"5": 1, "8": 2}


def test_a_distribution_may_be_centred_on_its_own_parameter():
    normal = {"distribution": "normal", "mean": "a", "std": "a / 10"}
    case = reference_case(parameters={"a": 3}, uncertain={"a": normal})
    assert case.settings.uq.uncertain["a"].arguments == {"mean": 3, "std": 0.3}


def test_numbers_are_parameters_and_formulas_are_not():
    case = reference_case(model__D="0.1 / i", model__B=0, sensitivity={})
    assert {"K", "T3", "B2", "rate"} <= set(case.parameters)
    assert "D1" not in case.parameters
    assert [entry.evaluate({}) for entry in case.coefficients["D"]] == pytest.approx([0.1, 0.05, 0.1 / 3])
