"""The [sizes] table, and the well-mixed vessel in which sizes are most often measured."""

from collections.abc import Mapping
from typing import Any

from thermo_fd.errors import InputError
from thermo_fd.inputs.case.schema import REQUIRED, Table
from thermo_fd.model import limits
from thermo_fd.model.sizes.classes import Classes

VESSEL = "vessel"
# A key that no user writes. It has the sizes that are added to the classes to resolve the case's formulas.
EXTRA_SIZES = "(extra sizes)"
# The vessel is held as one cell of unit length, and is read at its middle.
MIDDLE = [0.5]
# It has two coarser twins, and an error of a few per cent at most. A tolerance starts from it.
_USUAL_PER_DOUBLING = 4
# What needs a place or a wall, as tables and as keys in them.
_OF_PLACES = ("boundary", "flow", "wells", "mollifier")
_OF_TRANSPORT = (("model", "velocity"), ("medium", "darcy_flux"), ("medium", "dispersivity"))


def read_classes(root: Table, model: Table) -> Classes:
    if "sizes" not in root:
        return Classes(model.integer("species", REQUIRED, 1, limits.SPECIES))
    if "species" in model:
        model.fail("species", "give either this or [sizes], which takes its place, not both.")
    table = root.table("sizes", ("largest", "per_doubling"))
    classes = Classes(
        table.integer("largest", REQUIRED, 1, limits.CLUSTER_SIZE),
        table.integer("per_doubling", _USUAL_PER_DOUBLING, 1, limits.SPECIES),
        tuple(root.peek(EXTRA_SIZES) or ()),
    )
    limits.require_at_most(len(classes), limits.SPECIES, "sizes.per_doubling", "classes")
    return classes


def _transport(tables: Mapping[str, Any]) -> list[str]:
    keys = [
        f"{table}.{key}"
        for table, key in _OF_TRANSPORT
        if isinstance(own := tables.get(table), Mapping) and own.get(key, 0) != 0
    ]
    return [*(table for table in _OF_PLACES if table in tables), *keys]


def says_vessel(tables: Any) -> bool:
    return (
        isinstance(tables, Mapping) and isinstance(mesh := tables.get("mesh"), Mapping) and mesh.get("shape") == VESSEL
    )


def is_vessel(tables: Mapping[str, Any]) -> bool:
    """It says so, or it has clusters but no mesh and nothing that needs one."""
    if "mesh" not in tables:
        return not tables.keys().isdisjoint({"sizes", "aggregation"}) and not _transport(tables)
    return says_vessel(tables)


def without_places(tables: Mapping[str, Any]) -> dict[str, Any]:
    """What an experiment in a vessel takes from a case that has a mesh."""
    found = {name: table for name, table in tables.items() if name not in ("mesh", "quantities", *_OF_PLACES)}
    for name, key in (pair for pair in _OF_TRANSPORT if pair[0] in found):
        found[name] = {own: value for own, value in found[name].items() if own != key}
    return found


def with_vessels(tables: Mapping[str, Any]) -> dict[str, Any]:
    """With the mesh and the points that the case, or an experiment of it, leaves unsaid because it is a vessel."""
    vessel, experiments = is_vessel(tables), tables.get("experiments")
    extras = (
        [*(f"mesh.{key}" for key in tables.get("mesh", ()) if key != "shape"), *_transport(tables)] if vessel else []
    )
    for key in extras:
        raise InputError(
            f"{key}: a vessel is well mixed, so it has no cells, walls or flow. Remove it, or give a mesh."
        )
    vessels = (
        [name for name, own in experiments.items() if says_vessel(own)] if isinstance(experiments, Mapping) else []
    )

    def placed(entry: Any) -> Any:
        is_mixed = isinstance(entry, Mapping) and (vessel or entry.get("experiment") in vessels)
        return {"at": MIDDLE, **entry} if is_mixed and "value" in entry else entry

    found = {**tables, "mesh": {"shape": VESSEL}} if vessel else dict(tables)
    if isinstance(quantities := tables.get("quantities"), Mapping):
        for name, entry in quantities.items():
            for key in {"flux", "concentration"}.intersection(entry) if vessel and isinstance(entry, Mapping) else ():
                raise InputError(f"quantities.{name}.{key}: a vessel is closed and well mixed, so nothing passes.")
        found["quantities"] = {name: placed(entry) for name, entry in quantities.items()}
    if isinstance(observations := tables.get("observations"), list):
        found["observations"] = list(map(placed, observations))
    return found
