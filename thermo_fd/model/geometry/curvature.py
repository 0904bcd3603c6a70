"""How far a polygonal wall lies from the smooth curve or surface through its vertices."""

import numpy as np
from scipy import sparse

from thermo_fd.model.geometry.mesh import Mesh

# Facets that meet at a sharper angle form a true corner.
_LEAST_SMOOTH_COSINE = np.cos(np.radians(40))


def shift_to_curved_walls(mesh: Mesh) -> np.ndarray | None:
    """A move of each vertex that gives the polygon the smooth domain's volume. None if no wall looks curved."""
    if mesh.dimension == 1:
        return None
    facets, normals, corners = mesh.exterior[0], mesh.normals, mesh.dimension
    vertex, facet = facets.ravel(), np.arange(facets.size) // corners
    incidence = sparse.csr_array((np.ones(facets.size), (np.arange(facets.size), vertex)))
    here, there = (incidence @ incidence.T).nonzero()
    smooth = np.einsum("pd,pd->p", normals[facet[here]], normals[facet[there]]) > _LEAST_SMOOTH_COSINE
    # The smooth wall's normal at each corner of each facet.
    leaning = np.zeros((facets.size, mesh.dimension))
    np.add.at(leaning, here[smooth], normals[facet[there[smooth]]])
    leaning = (leaning / np.linalg.norm(leaning, axis=1, keepdims=True)).reshape(len(facets), corners, -1)
    # One kink between straight walls is no curve: the wall must turn at every corner of the facet.
    curved = (np.linalg.norm(leaning - normals[:, None], axis=2) > 1e-4).all(axis=1)
    if not curved.any():
        return None
    # An arc rises above its chord by (change of normal) · (chord) / 8. Its mean height is a third of that for each
    # side of a triangle, and two thirds for a segment, which this sum counts twice.
    turns, chords = (array - np.roll(array, 1, axis=1) for array in (leaning, mesh.points[facets]))
    heights = curved * np.einsum("fad,fad->f", turns, chords) / 24
    shift = np.zeros(mesh.points.shape)
    np.add.at(shift, vertex[curved[facet]], (heights[:, None] * normals)[facet[curved[facet]]])
    return shift / np.maximum(np.bincount(vertex, curved[facet], len(shift)), 1)[:, None]
