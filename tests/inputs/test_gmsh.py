import numpy as np
import pytest
from support import FAULTS, changed, fault, linear_case
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import thermo_fd
from thermo_fd import InputError


def on(name, **tables):
    mesh = {"file": FAULTS / "meshes" / f"{name}.msh"}
    return changed({"mesh": mesh, "time": {"end": 1, "step": 0.1}, "model": {"species": 1, "D": 1}}, **tables)


def test_a_negative_tag_keeps_its_curve():
    case = on("signed_tags", initial={"u": 1}, boundary={"walls": {"u": "no-flux"}})
    assert thermo_fd.run(case)["quantities"]["mobile"] == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("unglued", "not connected"), ("overlapping", "overlap"), ("cube_face_only", "no 3D cells.*physical group")],
)
def test_a_mesh_that_is_not_the_domain_is_refused_with_the_cause(name, cause):
    with pytest.raises(InputError, match=f"mesh.file.*{cause}"):
        on(name)


@pytest.mark.parametrize(
    ("name", "wall", "x"), [("comment_first", "right", 1), ("partitioned", "right", 1), ("shared_name", "inlet", 0)]
)
def test_a_whole_wall_keeps_its_name(name, wall, x):
    mesh = on(name).mesh
    ends = mesh.points[mesh.boundaries[wall]]
    assert mesh.volumes.sum() == pytest.approx(1)
    assert (ends[..., 0] == x).all() and np.ptp(ends[..., 1], axis=1).sum() == pytest.approx(1)


def test_a_mesh_in_the_xz_plane_is_read():
    case = on("xz_plane")
    assert case.mesh.volumes.sum() == pytest.approx(1)
    assert "its z is y" in case.mesh.notes[0]


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_vtk_integrates_a_volume_of_one_over_the_unit_box(tmp_path, dimension):
    thermo_fd.run(linear_case(dimension, 3, 0.4, output={"paraview_every": 1}), tmp_path)
    reader, integrator = vtkXMLUnstructuredGridReader(), vtkIntegrateAttributes()
    reader.SetFileName(str(tmp_path / "paraview" / "step_00000001_0.vtu"))
    integrator.SetInputConnection(reader.GetOutputPort())
    integrator.Update()
    measure = integrator.GetOutput().GetCellData().GetArray(("Length", "Area", "Volume")[dimension - 1])
    assert measure.GetValue(0) == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("name", ["v2_parametric", "v2_binary_ghosts", "v2_binary_parametric"])
def test_format_2_with_parameters_or_ghost_cells_is_read(name, tmp_path):
    mesh = on(name).mesh
    assert mesh.volumes.sum() == pytest.approx(1) and mesh.regions["sand"].all()
    for wall, x in (("left", 0), ("right", 1)):
        ends = mesh.points[mesh.boundaries[wall]]
        assert (ends[..., 0] == x).all() and np.ptp(ends[..., 1], axis=1).sum() == pytest.approx(1)
    whole = (FAULTS / "meshes" / f"{name}.msh").read_bytes()
    (tmp_path / "cut.msh").write_bytes(whole[:-60] + b"\n$EndElements\n")
    with pytest.raises(InputError, match="damaged"):
        on(name, mesh__file=tmp_path / "cut.msh")


def test_a_name_wins_over_another_groups_tag():
    mesh = fault("numeric_names").mesh
    places = {name: set(mesh.points[facets][..., 0].ravel()) for name, facets in mesh.boundaries.items()}
    assert places == {"1": {2}, "2": {0}, "3": {0, 2}, "both ends": {0, 2}}


def test_format_2_with_gaps_in_its_numbers_and_cells_in_two_groups(tmp_path):
    """A line of 200 cells. Every third is listed again, backwards and with more tags, for a second group."""
    nodes = [f"{7 * k + 3} {k} 0 0" for k in range(201)]
    cells = [f"1 1 2 5 1 {7 * k + 3} {7 * k + 10}" for k in range(200)]
    for k in range(198, -1, -3):
        cells.insert(k + k % 2, f"1 1 4 6 1 1 2 {7 * k + 10} {7 * k + 3}")
    text = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", "201", *nodes[::-1], "$EndNodes"]
    (tmp_path / "line.msh").write_text("\n".join([*text, "$Elements", str(len(cells)), *cells, "$EndElements\n"]))
    mesh = on("", mesh__file=tmp_path / "line.msh").mesh
    assert sorted(mesh.centres[:, 0]) == list(np.arange(200) + 0.5) and mesh.regions["5"].all()
    assert sorted(mesh.centres[mesh.regions["6"], 0]) == list(np.arange(0, 200, 3) + 0.5)


@pytest.mark.parametrize(
    ("count", "third", "cause"), [(1, 3, "more elements than"), (3, 3, "ends early"), (2, 2, "same number")]
)
def test_format_2_that_contradicts_itself_is_refused(tmp_path, count, third, cause):
    nodes = f"$Nodes\n3\n1 0 0 0\n2 1 0 0\n{third} 2 0 0\n$EndNodes\n"
    cells = f"$Elements\n{count}\n1 1 0 1 2\n2 1 0 2 3\n$EndElements\n"
    (tmp_path / "line.msh").write_text(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{nodes}{cells}")
    with pytest.raises(InputError, match=f"damaged.*{cause}"):
        on("", mesh__file=tmp_path / "line.msh")


def test_a_section_that_comes_again_with_other_cells_is_refused(tmp_path):
    nodes = "$Nodes\n6\n1 0 0 0\n2 1 0 0\n3 2 0 0\n4 0 1 0\n5 1 1 0\n6 2 1 0\n$EndNodes\n"
    halves = ("1 2 2 1 1 1 2 5\n2 2 2 1 1 1 5 4", "3 2 2 2 2 2 3 6\n4 2 2 2 2 2 6 5")
    cells = "".join(f"$Elements\n2\n{half}\n$EndElements\n" for half in halves)
    (tmp_path / "m.msh").write_text(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{nodes}{cells}")
    with pytest.raises(InputError, match=r"2 \$Elements sections, so open it in Gmsh"):
        on("", mesh={"file": tmp_path / "m.msh"})
