"""Finer and coarser meshes of the same domain."""

from collections.abc import Sequence

import numpy as np

from thermo_fd.model.geometry.lattice import Lattice
from thermo_fd.model.geometry.mesh import Mesh, unique_rows

# Each child of a cell, with each of its corners as the mean of the parent's corners named.
_SIMPLEX_CHILDREN = {
    1: ["0"],
    2: ["0 01", "01 1"],
    3: ["0 01 02", "01 1 12", "02 12 2", "01 02 12"],
    4: [
        *("0 01 02 03", "01 1 12 13", "02 12 2 23", "03 13 23 3"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
}
_QUADRILATERAL_CHILDREN = ["0 01 02 0123", "01 1 0123 13", "02 0123 2 23", "0123 13 23 3"]


def with_divisions(mesh: Mesh, divisions: Sequence[int]) -> Mesh:
    assert isinstance(mesh, Lattice)
    return mesh.with_divisions(divisions)


def about_twice_as_coarse(mesh: Mesh) -> tuple[Mesh, float] | None:
    """A coarser mesh of the same domain, which need not be nested in this one, and the least ratio of their cells."""
    if not isinstance(mesh, Lattice):
        return None if mesh.parent is None else (mesh.parent, 2.0)
    halved = [(count + 1) // 2 if count >= 4 else count for count in mesh.divisions]
    ratios = [count / half for count, half in zip(mesh.divisions, halved, strict=True) if half < count]
    return (mesh.with_divisions(halved), min(ratios)) if ratios else None


def _shortest_diagonal_first(mesh: Mesh) -> np.ndarray:
    """Tetrahedra ordered so that their inner octahedra are cut the short way, which keeps their shape."""
    orders = np.array([(0, 1, 2, 3), (0, 2, 1, 3), (0, 1, 3, 2)])
    corners = mesh.points[mesh.cells]
    lengths = [np.linalg.norm(np.einsum("a,cad->cd", [1, -1, 1, -1], corners[:, order]), axis=1) for order in orders]
    return np.take_along_axis(mesh.cells, orders[np.argmin(lengths, axis=0)], axis=1)


def refined(mesh: Mesh) -> Mesh:
    """Halve every edge. New boundary vertices stay on the old facets, so the meshes are nested."""
    if isinstance(mesh, Lattice):
        return mesh.with_divisions([2 * count for count in mesh.divisions])

    def parents_of_corners(cells: np.ndarray, children: list[str]) -> np.ndarray:
        corners = [[int(digit) for digit in (corner * 4)[:4]] for child in children for corner in child.split()]
        return np.sort(cells[:, corners], axis=-1).reshape(-1, 4)

    cells = _shortest_diagonal_first(mesh) if mesh.dimension == 3 else mesh.cells
    children = _SIMPLEX_CHILDREN[mesh.dimension + 1] if mesh.is_simplicial else _QUADRILATERAL_CHILDREN
    groups = [parents_of_corners(cells, children)]
    groups += [parents_of_corners(facets, _SIMPLEX_CHILDREN[mesh.dimension]) for facets in mesh.boundaries.values()]
    parents, numbers = unique_rows(np.concatenate(groups))
    new_cells, *new_facets = np.split(numbers, np.cumsum([len(group) for group in groups])[:-1])
    boundaries = {
        name: np.sort(facets.reshape(-1, mesh.dimension), axis=1)
        for name, facets in zip(mesh.boundaries, new_facets, strict=True)
    }
    return Mesh(
        mesh.points[parents].mean(axis=1),
        new_cells.reshape(-1, cells.shape[1]),
        boundaries,
        regions={name: inside.repeat(len(children)) for name, inside in mesh.regions.items()},
        notes=mesh.notes,
        parent=mesh,
        shift_to_curve=None if mesh.shift_to_curve is None else mesh.shift_to_curve[parents].mean(axis=1),
    )
