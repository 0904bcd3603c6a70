"""The content of a Gmsh file: nodes, elements, and the physical groups that each element is in.

Formats 2.2 and 4.1 are read here, because meshio drops all but one of an entity's groups, and cannot read
partitioned or parametric files. It is left the formats in between.
"""

import contextlib
import io
import itertools
import re
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# Gmsh's number for each kind of element: its name, its dimension and its number of nodes.
_ELEMENTS = {
    **{15: ("vertex", 0, 1), 1: ("line", 1, 2), 2: ("triangle", 2, 3), 3: ("quad", 2, 4), 4: ("tetra", 3, 4)},
    **{5: ("hexahedron", 3, 8), 6: ("wedge", 3, 6), 7: ("pyramid", 3, 5), 8: ("line3", 1, 3), 9: ("triangle6", 2, 6)},
    **{10: ("quad9", 2, 9), 11: ("tetra10", 3, 10), 12: ("hexahedron27", 3, 27), 16: ("quad8", 2, 8)},
}


class Block(NamedTuple):
    """Elements of one kind, as rows of indices into the points, that are all in the same physical groups."""

    kind: str
    dimension: int
    nodes: np.ndarray
    groups: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Content:
    """`names` is by (dimension, tag). `dimension` is that of the geometry, as far as the file tells it."""

    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str]
    dimension: int


class _Numbers:
    """The numbers of one section in order, from text or from binary."""

    def __init__(self, body: bytes, binary: bool, size_bytes: int) -> None:
        self._types = {"int": "i4", "size": f"u{size_bytes}", "real": "f8"}
        self._body, self._position = body, 0
        self._parsed = None if binary else np.fromstring(body, sep=" ")  # type: ignore[call-overload]

    def take(self, kind: str, count: int) -> np.ndarray:
        if self._parsed is None:
            found = np.frombuffer(self._body, self._types[kind], count, self._position)
            self._position += found.nbytes
        else:
            found = self._parsed[self._position : self._position + count]
            self._position += count
        if len(found) != count:
            raise ValueError("a section ends early")
        return found if kind == "real" else found.astype(np.int64)

    def rest(self) -> np.ndarray:
        """All that is left, as whole numbers."""
        if self._parsed is None:
            return self.take("int", (len(self._body) - self._position) // 4)
        return self.take("int", len(self._parsed) - self._position)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def counted(self) -> list[int]:
        return self.take("int", self.one("size")).tolist()


def _section(raw: bytes, name: str) -> bytes | None:
    if not (opening := re.search(rb"\$%b[ \t]*\r?\n" % name.encode(), raw)):
        return None
    if (end := raw.find(b"$End" + name.encode(), opening.end())) < 0:
        raise ValueError(f"${name} is not closed")
    return raw[opening.end() : end]


def _entity_groups(numbers: _Numbers, partitioned: bool) -> dict[tuple[int, int], tuple[int, ...]]:
    if partitioned:
        numbers.one("size")
        numbers.take("int", 2 * numbers.one("size"))
    groups = {}
    for dimension, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            tag, parent_dimension = numbers.one("int"), dimension
            if partitioned:
                parent_dimension = numbers.take("int", 2)[0]
                numbers.counted()
            numbers.take("real", 6 if dimension else 3)
            # A minus sign only reverses the orientation. A cut between partitions is in no group of its own.
            tags = tuple(map(abs, numbers.counted()))
            groups[dimension, tag] = tags if parent_dimension == dimension else ()
            if dimension:
                numbers.counted()
    return groups


def _nodes(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    tags, points = [], []
    for _ in range(numbers.take("size", 4)[0]):
        (dimension, _, parametric), count = numbers.take("int", 3), numbers.one("size")
        width = 3 + dimension * bool(parametric)
        tags.append(numbers.take("size", count))
        points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _positions(tags: np.ndarray, named: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Where the named nodes are among the `tags`, which `order` sorts."""
    nodes = order[np.minimum(np.searchsorted(tags, named, sorter=order), len(tags) - 1)]
    if (tags[nodes] != named).any():
        raise ValueError("a cell names a node that is missing")
    return nodes


def _of_high_order(code: int, dimension: int) -> list[Block]:
    return [Block(kind=f"{code} (of high order)", dimension=dimension, nodes=np.zeros((1, 1), dtype=int), groups=())]


def _read_version_4(raw: bytes, binary: bool, size_bytes: int) -> tuple[np.ndarray, list[Block], int]:
    sections = {
        name: _Numbers(body, binary, size_bytes)
        for name in ("Entities", "PartitionedEntities", "Nodes", "Elements")
        if (body := _section(raw, name)) is not None
    }
    groups: dict[tuple[int, int], tuple[int, ...]] = {}
    for name in sections.keys() & {"Entities", "PartitionedEntities"}:
        groups |= _entity_groups(sections[name], name != "Entities")
    (tags, points), numbers, blocks = _nodes(sections["Nodes"]), sections["Elements"], []
    order = np.argsort(tags)
    for _ in range(numbers.take("size", 4)[0]):
        (dimension, entity, code), count = numbers.take("int", 3).tolist(), numbers.one("size")
        if code not in _ELEMENTS:
            return points, _of_high_order(code, dimension), dimension
        kind, _, corners = _ELEMENTS[code]
        named = numbers.take("size", count * (1 + corners)).reshape(count, 1 + corners)[:, 1:]
        blocks.append(
            Block(
                kind=kind,
                dimension=dimension,
                nodes=_positions(tags, named, order),
                groups=groups.get((dimension, entity), ()),
            )
        )
    return points, blocks, max((dimension for dimension, _ in groups), default=0)


def _counted_section(raw: bytes, name: str) -> tuple[int, bytes]:
    """In format 2, a section starts with its count as a line of text, even in a binary file."""
    if (section := _section(raw, name)) is None:
        raise ValueError(f"it has no ${name}")
    count, _, body = section.partition(b"\n")
    return int(count), body


def _nodes_of_version_2(raw: bytes, binary: bool) -> tuple[np.ndarray, np.ndarray]:
    parametric = _section(raw, "ParametricNodes") is not None
    count, body = _counted_section(raw, "ParametricNodes" if parametric else "Nodes")
    if binary and not parametric:
        records = np.frombuffer(body, [("tag", "i4"), ("point", "f8", 3)], count)
        return records["tag"], records["point"]
    numbers = _Numbers(body, binary, 8)
    if not parametric:
        table = numbers.take("real", 4 * count).reshape(count, 4)
        return table[:, 0].astype(np.int64), table[:, 1:]
    tags, points = [], []
    for _ in range(count):
        tags.append(numbers.one("int"))
        points.append(numbers.take("real", 3))
        numbers.take("real", numbers.take("int", 2)[0] % 3)  # its place on a curve or a surface
    return np.array(tags), np.array(points)


def _elements_of_version_2(numbers: Sequence[int], count: int, binary: bool) -> Iterator[tuple[int, int, int]]:
    """Each one's kind, its physical group or 0, and where its nodes start. Partitions and ghosts only add tags."""
    position, alike = 0, 0
    for _ in range(count):
        if not binary:
            code, tags = numbers[position + 1 : position + 3]
            position += 2
        elif not alike:
            code, alike, tags = numbers[position : position + 3]
            position += 3
        yield code, abs(numbers[position + 1]) if tags else 0, position + 1 + tags
        position, alike = position + 1 + tags + _ELEMENTS[code][2], alike - 1


def _read_version_2(raw: bytes, binary: bool) -> tuple[np.ndarray, list[Block], int]:
    (tags, points), (count, body) = _nodes_of_version_2(raw, binary), _counted_section(raw, "Elements")
    numbers, order, blocks = _Numbers(body, binary, 8).rest(), np.argsort(tags), []
    elements = _elements_of_version_2(numbers.tolist(), count, binary)
    for code, run in itertools.groupby(elements, key=lambda element: element[0]):
        if code not in _ELEMENTS:
            return points, _of_high_order(code, 3), 0
        (kind, dimension, corners), (_, groups, starts) = _ELEMENTS[code], np.array(list(run)).T
        nodes = _positions(tags, numbers[starts[:, None] + np.arange(corners)], order)
        for group in dict.fromkeys(groups.tolist()):
            blocks.append(
                Block(kind=kind, dimension=dimension, nodes=nodes[groups == group], groups=(group,) if group else ())
            )
    return points, blocks, 0


def _read_with_meshio(raw: bytes) -> tuple[np.ndarray, list[Block], int]:
    import meshio

    complaints = io.StringIO()
    with tempfile.NamedTemporaryFile() as copy, contextlib.redirect_stderr(complaints):
        copy.write(raw)
        copy.flush()
        mesh = meshio.gmsh.read(copy.name)
    if "not closed" in complaints.getvalue():
        raise ValueError("it ends early")
    blocks = []
    for k, cells in enumerate(mesh.cells):
        tags = np.abs(mesh.cell_data["gmsh:physical"][k]) if "gmsh:physical" in mesh.cell_data else np.zeros(len(cells))
        for tag in dict.fromkeys(tags.tolist()):
            blocks.append(
                Block(
                    kind=cells.type,
                    dimension=cells.dim,
                    nodes=cells.data[tags == tag],
                    groups=(int(tag),) if tag else (),
                )
            )
    return mesh.points, blocks, 0


def parse_msh(raw: bytes) -> Content:
    """A damaged file raises whatever NumPy or meshio meets in it."""
    raw = raw[raw.index(b"$MeshFormat") :]
    version, mode, size_bytes = raw[:100].split()[1:4]
    with warnings.catch_warnings(action="ignore"):
        if version == b"4.1":
            found = _read_version_4(raw, mode == b"1", int(size_bytes))
        else:
            found = _read_version_2(raw, mode == b"1") if version.startswith(b"2") else _read_with_meshio(raw)
    listed = re.findall(rb'(\d+)\s+-?(\d+)\s+"([^"\n]*)"', _section(raw, "PhysicalNames") or b"")
    names = {(int(dimension), int(tag)): name.decode(errors="replace") for dimension, tag, name in listed}
    return Content(
        points=found[0], blocks=[block for block in found[1] if len(block.nodes)], names=names, dimension=found[2]
    )
