"""A result's folder: claiming it, writing it and reading it back."""

import contextlib
import fcntl
import json
import os
import platform
import re
import tempfile
from collections.abc import Callable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from thermo_fd import files
from thermo_fd.doubts import Kind
from thermo_fd.errors import InputError, require_type
from thermo_fd.model.case import Case
from thermo_fd.results.record import Record
from thermo_fd.version import VERSION

FORMAT = 1
_LOCK = ".thermo_fd.lock"
_PACKAGES = ("firedrake", "pyadjoint-ad", "petsc4py", "fenics-ufl", "chaospy", "numpy", "scipy")
_OWN_FILE = re.compile(r"[a-z_0-9]+\.(png|svg|pdf|csv|npz|html)")


def new_summary(command: str, case: Case | None) -> dict[str, Any]:
    """A comparison has no case."""
    versions = {"thermo_fd": VERSION, "python": platform.python_version()}
    versions |= {package: metadata.version(package) for package in _PACKAGES}
    start = {"format": FORMAT, "command": command, "status": "done", "warnings": [], "doubts": []}
    about: dict[str, Any] = {"case": {}, "parameters": {}, "quantity_names": [], "families": {}}
    if case:
        about = {"case": case.resolved, "parameters": dict(case.parameters), "quantity_names": list(case.quantities)}
        about["families"] = case.families.for_summary()
    return {**start, **about, "versions": versions}


def _earlier(folder: Path) -> dict[str, Any]:
    """The summary that is in the folder now. One that cannot be read counts as finished, and so is kept."""
    if not (folder / "summary.json").exists():
        return {}
    try:
        return {"status": "done", **json.loads((folder / "summary.json").read_bytes())}
    except files.DAMAGE:
        return {"status": "done"}


def _lock(path: Path) -> BinaryIO:
    """The file, open and locked, or BlockingIOError. The system frees the lock when the process ends in any way."""
    while True:
        stream = path.open("ab")
        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            stream.close()
            raise
        except OSError:  # some file systems of clusters have no locks, and must still be usable
            return stream
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(stream.fileno()), path.stat()):
                return stream
        stream.close()  # its last owner has removed it meanwhile


def claim(folder: Path, overwrite: bool) -> contextlib.ExitStack:
    """Own the folder until the returned stack is closed. It is refused now if the result could not be written."""
    with contextlib.ExitStack() as ownership:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            ownership.enter_context(_lock(folder / _LOCK))
            ownership.callback((folder / _LOCK).unlink, missing_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except BlockingIOError:
            raise InputError(f"--out: {folder} is in use by another command. Choose another folder, or wait.") from None
        except OSError as error:
            raise InputError(f"--out: cannot write to {folder}: {error.strerror}.") from None
        if not overwrite and _earlier(folder).get("status") == "done":
            raise InputError(f"--out: {folder} already holds a result. Choose another folder, or pass --overwrite.")
        return ownership.pop_all()


def _write_numbers(result: Record, folder: Path) -> list[str]:
    archives = {"arrays.npz": result.arrays}
    if "balance" in result.arrays:
        names = "points", "cells", *(family.name for family in result.families), "darcy_flux"
        final = {name: result.arrays[name] for name in names if name in result.arrays}
        archives = {"final.npz": final, "arrays.npz": {k: a for k, a in result.arrays.items() if k not in final}}
    for name, arrays in archives.items():
        files.write_arrays(folder / name, arrays)
    return list(archives)


def _write_tables(result: Record, folder: Path, sheets: Mapping[str, files.Sheet], written: list[str]) -> None:
    """The folder may hold a user's own data.csv or estimates.csv. Each name is claimed before its file is written."""
    foreign = [name for name in sheets if (folder / f"{name}.csv").exists()]
    for name in foreign:
        text = f"{folder / name}.csv was there already, so it is left as it is, and that table is not written."
        result.warn(Kind.FILES, f"{name}.csv", text)
    written += [f"{name}.csv" for name in sheets if name not in foreign]
    _write_unfinished(result, folder, "tables and the report")
    for name in sheets.keys() - foreign:
        files.write_csv(folder / f"{name}.csv", *sheets[name])


def _write_unfinished(result: Record, folder: Path, missing: str) -> None:
    """What the folder says if the disk fills or the process is killed now, so that the command can be run again."""
    unfinished = {"status": "failed", "error": f"The {missing} were not written."} if result["status"] == "done" else {}
    files.write_json(folder / "summary.json", result.summary | unfinished)


def save(
    result: Record,
    folder: Path,
    sheets: Callable[[Record], Mapping[str, files.Sheet]],
    write_report: Callable[[Record, Path], list[str]],
) -> None:
    """The numbers first, so that they are safe whatever becomes of the plots. The status is done only at the end."""
    stale = [name for name in _earlier(folder).get("files", ()) if _OWN_FILE.fullmatch(str(name))]
    # Until the old tables are gone they stay listed, or after a kill they would pass for a user's own.
    written = result.summary["files"] = [name for name in stale if name.endswith(".csv")]
    try:
        _write_unfinished(result, folder, "arrays and the report")
        for name in stale:
            (folder / name).unlink(missing_ok=True)
        written[:] = _write_numbers(result, folder)
        _write_unfinished(result, folder, "tables and the report")
        _write_tables(result, folder, sheets(result), written)
        _write_unfinished(result, folder, "plots and the report")

        written += write_report(result, folder)
        files.write_json(folder / "summary.json", result.summary)
    except OSError as error:
        kept = " The numbers are kept there, but not the report." * ("arrays.npz" in written)
        cause = (
            f"{error.strerror or error}, while writing to {folder}.{kept} Once that is mended, run the command again."
        )
        raise OSError(error.errno, cause) from error


def load(folder: str | os.PathLike[str]) -> Record:
    """Read back what a command wrote to its --out folder."""
    require_type(folder, (str, os.PathLike), "load_result", "the path of a folder")
    path = Path(folder) / "summary.json"
    try:
        summary, arrays = json.loads(path.read_bytes()), dict[str, np.ndarray]()
        if (found := summary["format"]) == FORMAT:
            for path in (Path(folder) / name for name in ("arrays.npz", "final.npz") if name in summary["files"]):
                arrays |= files.read_arrays(path)
    except files.DAMAGE as error:
        raise InputError(f"{path} is missing or damaged ({error}).") from None
    if found != FORMAT:
        raise InputError(f"{path} has format {found}, and this release reads format {FORMAT}. Upgrade thermo_fd.")
    return Record(summary, arrays)
