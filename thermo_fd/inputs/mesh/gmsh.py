"""A Gmsh file as a mesh, checked before a solver sees it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

import numpy as np

from thermo_fd.errors import InputError
from thermo_fd.inputs.mesh.sections import Block, Content, parse_msh
from thermo_fd.inputs.text import read_text, require_file
from thermo_fd.model import limits
from thermo_fd.model.geometry.curvature import shift_to_curved_walls
from thermo_fd.model.geometry.mesh import Mesh, unique_rows

_SUPPORTED = ("line", "triangle", "quad", "tetra")
_SHAPES = ("point", "curve", "surface", "volume")


def _refuse(path: Path, cause: str) -> NoReturn:
    raise InputError(f"mesh.file: {path} {cause}")


def _content(path: Path) -> Content:
    require_file(path, limits.MESH_BYTES, "mesh.file")
    raw = path.read_bytes()
    try:
        if b"$MeshFormat\n" not in raw and b"$MeshFormat\r\n" not in raw:  # an editor saved it in its own way
            raw = read_text(path, limits.MESH_BYTES, "mesh.file").encode()
        content = parse_msh(raw)
    except Exception as error:
        _refuse(path, f"is damaged, or is not a Gmsh file of format 2.2 or 4.1 ({str(error)[:80] or 'bad header'}).")
    if not content.blocks:
        _refuse(path, "is damaged: it ends early, or has no cells.")
    return content


def _groups(content: Content, blocks: Sequence[Block]) -> dict[str, list[int]]:
    """The positions of the blocks in each physical group, under its name, and its tag unless that is another's name."""
    groups: dict[str, list[int]] = {}
    named = [(block.dimension, tag) for block in blocks for tag in block.groups]
    taken = {content.names.get(group) for group in named}
    for position, block in enumerate(blocks):
        for tag in block.groups:
            for name in ({str(tag)} - taken) | ({content.names.get((block.dimension, tag), "")} - {""}):
                groups.setdefault(name, []).append(position)
    return dict(sorted(groups.items()))


def _cell_blocks(path: Path, content: Content) -> list[Block]:
    dimension = max(block.dimension for block in content.blocks)
    if content.dimension > dimension:
        shape = _SHAPES[content.dimension]
        _refuse(
            path,
            f"has a {shape} in its geometry, but no {content.dimension}D cells. Gmsh saves only what is in a physical "
            f"group: put the {shape} in one, and mesh it with gmsh -{content.dimension}.",
        )
    blocks = [block for block in content.blocks if block.dimension == dimension]
    kinds = sorted({block.kind for block in blocks})
    if len(kinds) > 1:
        _refuse(path, f"has mixed cells ({' and '.join(kinds)}), and Firedrake needs one type. Mesh it with just one.")
    if kinds[0] not in _SUPPORTED:
        _refuse(path, f"has cells of type {kinds[0]}. Use first-order lines, triangles, quadrilaterals or tetrahedra.")
    return blocks


def _flattened(path: Path, points: np.ndarray, dimension: int) -> tuple[np.ndarray, tuple[str, ...]]:
    """The points without the axes along which they do not extend, and a note if that renames an axis."""
    extents = np.ptp(points, axis=0)
    axes = np.flatnonzero(extents > 1e-9 * extents.max())
    if len(axes) > dimension:
        flat = ("along one axis", "in a plane of two axes")[dimension - 1]
        _refuse(
            path, f"has {dimension}D cells that do not lie {flat}. Is the {_SHAPES[dimension + 1]} in a physical group?"
        )
    if len(axes) < dimension:
        _refuse(path, "has cells with no volume.")
    renamed = [f"its {'xyz'[axis]} is {'xyz'[k]}" for k, axis in enumerate(axes) if axis != k]
    note = f"mesh.file: the mesh lies along {' and '.join('xyz'[axis] for axis in axes)}, so in this case "
    return np.ascontiguousarray(points[:, axes], dtype=float), (f"{note}{' and '.join(renamed)}.",) * bool(renamed)


def _require_one_conforming_piece(path: Path, mesh: Mesh) -> None:
    """Just outside a true wall there is no cell."""
    facets, cells = mesh.exterior
    middles = mesh.points[facets].mean(axis=1)
    beyond = mesh.locate(middles + 1e-3 * (middles - mesh.centres[cells]), thorough=False)[0]
    if not (hit := (beyond >= 0) & (beyond != cells)).any():
        return
    place = np.round(middles[hit][0], 12).tolist()
    remedy = "Join the shapes with Gmsh's BooleanFragments or Coherence, so that they share their nodes."
    if np.median(mesh.weights_in(beyond[hit], middles[hit]).min(axis=1)) > 0.03:
        _refuse(path, f"has parts that overlap, near {place}, which would be solved as separate domains. {remedy}")
    _refuse(path, f"has parts that touch but are not connected, near {place}, so nothing would cross there. {remedy}")


def _first_listings(listed: np.ndarray) -> np.ndarray:
    """Where each cell is listed first. Format 2 repeats a cell for each group that it is in."""
    # A sum of random numbers, one for each node, is far quicker to sort than the nodes. Only its ties need a look.
    sums = sum(map(np.random.default_rng(0).integers(2**60, size=listed.max() + 1).take, listed.T))
    ordered, firsts = np.sort(sums), np.arange(len(listed))
    tied = np.flatnonzero(np.isin(sums, ordered[1:][ordered[1:] == ordered[:-1]]))
    identity = unique_rows(np.sort(listed[tied], axis=1))[1]
    firsts[tied] = tied[np.unique(identity, return_index=True)[1]][identity]
    return firsts


def _unchecked(path: Path) -> Mesh:
    content = _content(path)
    blocks = _cell_blocks(path, content)
    dimension, listed = blocks[0].dimension, np.concatenate([block.nodes for block in blocks])
    if listed.min() < 0 or listed.max() >= len(content.points) or not np.isfinite(content.points).all():
        _refuse(path, "is damaged: a cell names a node that is missing or not finite.")
    identity = _first_listings(listed)
    firsts = np.flatnonzero(identity == np.arange(len(listed)))
    cells, used = listed[firsts], np.flatnonzero(np.bincount(listed.ravel()))
    by_block = np.split(identity, np.cumsum([len(block.nodes) for block in blocks]))
    regions = {
        name: np.isin(firsts, np.concatenate([by_block[k] for k in members]))
        for name, members in _groups(content, blocks).items()
    }
    points, notes = _flattened(path, content.points[used], dimension)
    if len(unique_rows(points)[0]) < len(points):
        _refuse(path, "has several nodes at one place. Merge them with Gmsh's Coherence command.")
    number = np.full(len(content.points), -1)
    number[used] = np.arange(len(used))
    sides = [b for b in content.blocks if b.dimension == dimension - 1 and b.nodes.shape[1] == dimension]
    boundaries = {}
    for name, members in _groups(content, sides).items():
        facets = np.sort(number[np.concatenate([sides[k].nodes for k in members])], axis=1)
        boundaries[name] = unique_rows(facets[facets[:, 0] >= 0])[0]
    corners = number[cells[:, [0, 3, 1, 2]] if blocks[0].kind == "quad" else cells]
    return Mesh(points, corners, boundaries, regions=regions, notes=notes)


def read_gmsh(path: Path) -> Mesh:
    mesh = _unchecked(path)  # the file's content is freed before the checks take their memory
    if (flat := mesh.volumes <= 1e-12 * mesh.diameters**mesh.dimension).any():
        _refuse(path, f"has a cell with no volume, near {mesh.centres[np.argmax(flat)].tolist()}.")
    _require_one_conforming_piece(path, mesh)
    finished = replace(mesh, shift_to_curve=shift_to_curved_walls(mesh))
    vars(finished).update(exterior=mesh.exterior, diameters=mesh.diameters)  # these need not be found again
    return finished
