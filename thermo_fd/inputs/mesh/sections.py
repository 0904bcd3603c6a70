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
from collections.abc import Callable, Iterator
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
            return np.frombuffer(self._body, "i4", (len(self._body) - self._position) // 4, self._position)
        return self.take("int", len(self._parsed) - self._position)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def counted(self) -> list[int]:
        return self.take("int", self.one("size")).tolist()


def _sections(raw: bytes, name: str) -> Iterator[bytes]:
    for opening in re.finditer(rb"\$%b[ \t]*\r?\n" % name.encode(), raw):
        if (end := raw.find(b"$End" + name.encode(), opening.end())) < 0:
            raise ValueError(f"${name} is not closed")
        yield raw[opening.end() : end]


def _section(raw: bytes, name: str) -> bytes | None:
    """The body of a section. The format lets it come again, which is read only if it is the same."""
    bodies = list(_sections(raw, name))
    if any(body != bodies[0] for body in bodies[1:]):
        raise ValueError(f"it has {len(bodies)} ${name} sections, so open it in Gmsh and save it again")
    return bodies[0] if bodies else None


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


def _finder(tags: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function that gives the places of named nodes among the `tags`."""
    order = np.argsort(tags).astype(np.int32)
    ordered = tags[order]
    has_no_gaps = (np.diff(ordered) == 1).all()
    if not np.diff(ordered).all():
        raise ValueError("two nodes have the same number")

    def positions(named: np.ndarray) -> np.ndarray:
        nodes = order.take(named - ordered[0] if has_no_gaps else ordered.searchsorted(named), mode="clip")
        if (tags[nodes] != named).any():
            raise ValueError("a cell names a node that is missing")
        return nodes

    return positions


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
    positions = _finder(tags)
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
                nodes=positions(named),
                groups=groups.get((dimension, entity), ()),
            )
        )
    return points, blocks, max((dimension for dimension, _ in groups), default=0)


def _counted_section(raw: bytes, name: str) -> tuple[int, bytes]:
    """In format 2, a section starts with its count as a line of text, even in a binary file."""
    if (section := _section(raw, name)) is None:
        raise ValueError(f"it has no ${name}")
    count, _, body = section.lstrip().partition(b"\n")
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


def _repeats(numbers: np.ndarray, width: int, header: slice) -> np.ndarray:
    """The records of this width at the start that all have the first one's header, one to a row."""
    records, count = numbers[: len(numbers) // width * width].reshape(-1, width), 1
    while count < len(records):
        alike = (records[count : 8 * count, header] == records[0, header]).all(axis=1)
        if not alike.all():
            return records[: count + alike.argmin()]
        count += len(alike)
    return records


def _elements_of_version_2(numbers: np.ndarray, count: int, binary: bool) -> Iterator[tuple[int, np.ndarray]]:
    """Runs of elements of one kind, as rows of a physical group or 0, and the nodes. Partitions only add tags."""
    while count > 0:
        if len(numbers) < 3:
            raise ValueError("a section ends early")
        code, alike, tags = numbers[:3].tolist() if binary else (int(numbers[1]), 1, int(numbers[2]))
        if code not in _ELEMENTS:
            yield code, numbers
            return
        width = tags + _ELEMENTS[code][2]
        if tags < 0 or alike < 1 or len(numbers) < (length := 3 + alike * (width + binary)):
            raise ValueError("a section ends early")
        records = _repeats(numbers, length, slice(0 if binary else 1, 3))
        rows = records[:, 3:].reshape(-1, width + binary)[:, -width:]
        yield code, np.column_stack([np.abs(rows[:, 0]) * bool(tags), rows[:, tags:]])
        numbers, count = numbers[records.size :], count - len(rows)
    if count or len(numbers):
        raise ValueError("it has more elements than its count says")


def _read_version_2(raw: bytes, binary: bool) -> tuple[np.ndarray, list[Block], int]:
    (tags, points), (count, body) = _nodes_of_version_2(raw, binary), _counted_section(raw, "Elements")
    elements, blocks = _elements_of_version_2(_Numbers(body, binary, 8).rest(), count, binary), []
    positions = _finder(tags)
    for code, runs in itertools.groupby(elements, key=lambda run: run[0]):
        if code not in _ELEMENTS:
            return points, _of_high_order(code, 3), 0
        (kind, dimension, _), rows = _ELEMENTS[code], np.concatenate([rows for _, rows in runs])
        groups, nodes = rows[:, 0], positions(rows[:, 1:])
        for group in groups[np.sort(np.unique(groups, return_index=True)[1])].tolist():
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
    if mode == b"1" and b"\n\0\0\0\1" in raw[:100]:
        raise ValueError("it is big-endian, so save it as text")
    with warnings.catch_warnings(action="ignore"):
        if version == b"4.1":
            found = _read_version_4(raw, mode == b"1", int(size_bytes))
        else:
            found = _read_version_2(raw, mode == b"1") if version.startswith(b"2") else _read_with_meshio(raw)
    listed = re.findall(rb'(\d+)\s+-?(\d+)\s+"([^"\n]*)"', b"".join(_sections(raw, "PhysicalNames")))
    names = {(int(dimension), int(tag)): name.decode(errors="replace") for dimension, tag, name in listed}
    return Content(
        points=found[0], blocks=[block for block in found[1] if len(block.nodes)], names=names, dimension=found[2]
    )
