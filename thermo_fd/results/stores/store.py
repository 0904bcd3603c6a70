"""The folder of one problem's stored work, in which each entry is an archive of arrays."""

import contextlib
import hashlib
import json
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from thermo_fd import files
from thermo_fd.errors import StorageError

Arrays = dict[str, np.ndarray]


def entry_name(about: Any, arrays: Iterable[np.ndarray] = ()) -> str:
    """A digest of a value and of some arrays' bytes. Released stores are filed by it, so it must not change."""
    digest = hashlib.sha256(json.dumps(files.plain(about), sort_keys=True).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:20]


class Store:
    """Entries are written under the problem's `fingerprint`, so a changed case never meets them.

    They are also read from under the `released` fingerprint, if the problem has one.
    An entry that is damaged, or is not of this `version`, counts as missing, and so is computed again.
    """

    def __init__(self, parent: Path, version: int, fingerprint: str, released: str | None) -> None:
        self.version, self.folder = version, parent / fingerprint
        self.folders = [parent / name for name in (fingerprint, released) if name]

    def _read(self, paths: Iterable[Path]) -> Iterator[Arrays]:
        for path in paths:
            try:
                arrays = files.read_arrays(path)
            except files.DAMAGE:
                continue
            if np.array_equal(arrays.pop("format", ()), self.version):
                yield arrays

    def load(self, name: str) -> Arrays | None:
        return next(self._read(folder / f"{name}.npz" for folder in self.folders), None)

    def load_all(self) -> Iterator[Arrays]:
        return self._read(path for folder in self.folders for path in folder.glob("*.npz"))

    @contextlib.contextmanager
    def writing(self) -> Iterator[Path]:
        """The folder to write to. A failure of the disk becomes a StorageError, which no command stops for."""
        try:
            yield self.folder
        except OSError as error:
            raise StorageError(
                f"{error.strerror or error}, while writing to {self.folder.parent}. The work went on, but what was not "
                "stored cannot be resumed or reused. Make room on that disk, or choose another --out."
            ) from error

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        with self.writing() as folder:
            files.write_arrays(folder / f"{name}.npz", {"format": self.version, **arrays})

    def discard(self) -> None:
        for folder in self.folders:
            shutil.rmtree(folder, ignore_errors=True)
        with contextlib.suppress(OSError):  # what belongs to another case stays
            self.folder.parent.rmdir()
