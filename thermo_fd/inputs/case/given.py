"""The tables of a case as plain data: NumPy values become TOML's types, and Firedrake objects become arrays."""

import os
import re
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from thermo_fd.errors import InputError
from thermo_fd.inputs.data.frames import given_table
from thermo_fd.model.formulas.expressions import given_leaf
from thermo_fd.model.geometry.given import GivenField, GivenMesh


def _is_from_firedrake(value: Any) -> bool:
    """Without importing Firedrake, which is slow. A caller who has such an object has done so."""
    packages = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return "firedrake" in sys.modules and not {"ufl", "firedrake"}.isdisjoint(packages)


class PlainCopy:
    """Copies tables, so that later changes by the caller do not reach the case."""

    @cached_property
    def _import(self) -> Any:
        from thermo_fd.workbench import Importer

        return Importer()

    def __call__(self, value: Any, key: str = "", depth: int = 0) -> Any:
        if depth > 12:
            raise InputError("case file: the lists or tables are nested too deeply.")
        if re.search(r"(^|\.)(observations\.\d+|curves\.[^.]+)\.data$", key):
            return given_table(value, key)
        if isinstance(value, Mapping):
            return {str(name): self(item, f"{key}.{name}".lstrip("."), depth + 1) for name, item in value.items()}
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, list | tuple):
            return [self(item, f"{key}.{k}", depth + 1) for k, item in enumerate(value)]
        if isinstance(value, GivenField):
            return value if value.leaf == given_leaf(key) else replace(value, leaf=given_leaf(key))
        if isinstance(value, GivenMesh) and key.endswith("mesh"):
            return {"firedrake": value}
        if _is_from_firedrake(value):
            return self(self._import(value, key), key, depth)
        return (
            float(value) if isinstance(value, float) else os.fspath(value) if isinstance(value, os.PathLike) else value
        )


def given_fields(value: Any) -> Iterator[GivenField]:
    if isinstance(value, GivenField):
        yield value
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from given_fields(item)


def with_fields_as_definitions(tables: dict[str, Any]) -> dict[str, Any]:
    """A parameter is a number. One that is given as a Function is used by name, as a definition is."""
    parameters, definitions = tables.get("parameters"), tables.get("definitions", {})
    if not (isinstance(parameters, dict) and isinstance(definitions, dict)):
        return tables
    fields = {name: value for name, value in parameters.items() if isinstance(value, GivenField)}
    numbers = {name: value for name, value in parameters.items() if name not in fields}
    return {**tables, "parameters": numbers, "definitions": {**definitions, **fields}} if fields else tables
