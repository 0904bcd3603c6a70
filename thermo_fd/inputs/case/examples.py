"""The cases that ship with the package."""

import os
import tomllib
from pathlib import Path

from thermo_fd import files
from thermo_fd.errors import InputError, nearest, require_type

_FOLDER = Path(__file__).parents[2] / "examples"


def examples() -> dict[str, str]:
    """Each name, with the first line of its file."""
    return {path.stem: path.read_text("utf-8").split("\n")[0].lstrip("# ") for path in sorted(_FOLDER.glob("*.toml"))}


def example(name: str, out: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> Path:
    """The path of a shipped case or, with `out`, of a copy written there with its data files.

    Args:
        name: Such as "column", "coupled" or "filter_run". `thermo-fd example` lists them all.
        out: A folder, or a file name that ends in .toml.
        overwrite: Whether to replace files there that differ.

    Returns:
        The path of the case file.

    Example:
        >>> thermo_fd.example("column", "mine").name
        'column.toml'
    """
    require_type(name, str, "example", "a name")
    require_type(out, (str, os.PathLike, type(None)), "out", "a path")
    if name not in examples():
        raise InputError(f"example: there is none named '{name}'. {nearest(name, examples())}")
    source = _FOLDER / f"{name}.toml"
    if out is None:
        return source
    target = Path(out) if Path(out).suffix == ".toml" else Path(out) / source.name
    data = [entry["file"] for entry in tomllib.loads(source.read_text("utf-8")).get("observations", ())]
    contents = {target: source.read_bytes()} | {target.parent / file: (_FOLDER / file).read_bytes() for file in data}
    try:
        for path, content in contents.items():
            if not overwrite and path.exists() and path.read_bytes() != content:
                raise InputError(f"--out: {path} exists. Choose another folder, or pass --overwrite.")
        for path, content in contents.items():
            files.write_bytes(path, content)
    except OSError as error:
        raise InputError(f"--out: cannot write {target}: {error.strerror}.") from None
    return target
