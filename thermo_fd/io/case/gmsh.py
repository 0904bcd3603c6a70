"""Gmsh files, read with meshio and checked before a solver sees them."""

import contextlib
import io
import itertools
import tempfile
import warnings
from pathlib import Path
from typing import Any, NoReturn

import meshio
import numpy as np
from meshio.gmsh import _gmsh41

from thermo_fd.errors import InputError
from thermo_fd.io.text import read_text, require_file
from thermo_fd.model import limits
from thermo_fd.model.geometry.mesh import Mesh, unique_rows

_SUPPORTED = ("line", "triangle", "quad", "tetra")


def _refuse(path: Path, cause: str) -> NoReturn:
    raise InputError(f"mesh.file: {path} {cause}")


def _with_entities(path: Path) -> Any:
    """`info` gets every physical tag of each entity. Format 4.1 allows several, and meshio keeps only the first."""
    raw = meshio.gmsh.read(path)
    raw.info = [{}] * 4
    with path.open("rb") as stream:
        version, binary, size = next(itertools.islice(stream, 1, None)).split()
        if version == b"4.1" and any(line.strip() == b"$Entities" for line in itertools.islice(stream, 100_000)):
            raw.info = _gmsh41._read_entities(stream, binary == b"0", int(size))[0]
    return raw


def _read(path: Path) -> Any:
    """meshio wants the bytes that Gmsh wrote, so a text file that an editor saved again is first put back."""
    with path.open("rb") as stream:
        if stream.read(13).startswith((b"$MeshFormat\n", b"$MeshFormat\r\n")):
            return _with_entities(path)
    with tempfile.NamedTemporaryFile("w", encoding="utf-8") as copy:
        copy.write(read_text(path, limits.MESH_BYTES, "mesh.file").lstrip())
        copy.flush()
        return _with_entities(Path(copy.name))


def _parse(path: Path) -> Any:
    require_file(path, limits.MESH_BYTES, "mesh.file")
    complaints = io.StringIO()
    try:
        with contextlib.redirect_stderr(complaints), warnings.catch_warnings(action="ignore"):
            raw = _read(path)
    except Exception as error:  # meshio lets through whatever NumPy raises on a damaged file
        if "parametric" in str(error):
            _refuse(path, "has parametric nodes. Save it with Mesh.SaveParametric = 0.")
        if "gmsh:physical" in str(error):
            _refuse(path, "has elements outside every physical group. Save it with Mesh.SaveAll = 0.")
        _refuse(path, f"is damaged, or is not a Gmsh file of format 2.2 or 4.1 ({str(error)[:80] or 'bad header'}).")
    if "not closed" in complaints.getvalue() or not raw.cells:
        _refuse(path, "is damaged: it ends early, or has no cells.")
    return raw


def _named_facets(raw: Any, dimension: int) -> dict[str, np.ndarray]:
    """Each physical group one dimension below the cells, under its tag and under its name."""
    groups: dict[str, list[np.ndarray]] = {}
    names = {
        int(tag): name for name, (tag, group_dimension) in raw.field_data.items() if group_dimension == dimension - 1
    }
    physical, entities = (raw.cell_data.get(f"gmsh:{kind}", []) for kind in ("physical", "geometrical"))
    for block, tags, entity in zip(raw.cells, physical, entities, strict=False):
        if block.dim == dimension - 1 and block.data.shape[1] == dimension and len(block.data):
            members = {int(tag): block.data[tags == tag] for tag in np.unique(tags) if tag}
            members |= {int(tag): block.data for tag in raw.info[dimension - 1].get(entity[0], ())}
            for tag, facets in members.items():
                for name in {names.get(tag, str(tag)), str(tag)}:
                    groups.setdefault(name, []).append(facets)
    return {name: np.concatenate(groups[name]) for name in sorted(groups)}


def read_gmsh(path: Path) -> Mesh:
    raw = _parse(path)
    dimension = max(block.dim for block in raw.cells)
    kinds = sorted({block.type for block in raw.cells if block.dim == dimension})
    if len(kinds) > 1:
        _refuse(path, f"has mixed cells ({' and '.join(kinds)}), and Firedrake needs one type. Mesh it with just one.")
    if kinds[0] not in _SUPPORTED:
        _refuse(path, f"has cells of type {kinds[0]}. Use first-order lines, triangles, quadrilaterals or tetrahedra.")
    cells = np.concatenate([block.data for block in raw.cells if block.dim == dimension])
    if not len(cells) or cells.min() < 0 or cells.max() >= len(raw.points) or not np.isfinite(raw.points).all():
        _refuse(path, "is damaged: a cell names a node that is missing or not finite.")
    # Format 2 repeats a cell for each group that it is in.
    cells = cells[np.sort(np.unique(unique_rows(np.sort(cells, axis=1))[1], return_index=True)[1])]
    used = np.unique(cells)
    points = raw.points[used]
    if np.ptp(points[:, dimension:], axis=0).max(initial=0) > 1e-9 * np.ptp(points, axis=0).max():
        _refuse(
            path,
            f"has {dimension}D cells outside the {('x axis', 'xy plane')[dimension - 1]}. "
            "Is the volume in a physical group?",
        )
    points = np.ascontiguousarray(points[:, :dimension], dtype=float)
    if len(unique_rows(points)[0]) < len(points):
        _refuse(path, "has several nodes at one place. Merge them with Gmsh's Coherence command.")
    number = np.full(len(raw.points), -1)
    number[used] = np.arange(len(used))
    boundaries = {name: np.sort(number[facets], axis=1) for name, facets in _named_facets(raw, dimension).items()}
    boundaries = {name: unique_rows(f[f.min(axis=1) >= 0])[0] for name, f in boundaries.items()}
    mesh = Mesh(points, number[cells[:, [0, 3, 1, 2]] if kinds == ["quad"] else cells], boundaries)
    if (flat := mesh.volumes <= 1e-12 * mesh.diameters**dimension).any():
        _refuse(path, f"has a cell with no volume, near {mesh.centres[np.argmax(flat)].tolist()}.")
    return mesh
