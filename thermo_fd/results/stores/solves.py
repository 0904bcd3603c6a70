"""The stored solves of a fit."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from thermo_fd.doubts import Kind
from thermo_fd.errors import StorageError
from thermo_fd.model.case import Case
from thermo_fd.model.settings.observations import Observations
from thermo_fd.results.stores import released
from thermo_fd.results.stores.fingerprints import fingerprint
from thermo_fd.results.stores.store import Arrays, Store, entry_name
from thermo_fd.workbench import Comm

_FORMAT = 1


def _described(rows: Observations) -> list[Any]:
    """What is observed, where and when, and how it enters the misfit."""
    arrays = {name: value for name, value in vars(rows).items() if isinstance(value, np.ndarray)}
    source = rows.source
    return [source.experiment, source.value_text, source.log, source.ar1, arrays]


class FitMemory:
    """The predictions and Jacobians of a fit, filed by where they were computed, and written in batches.

    A fit takes the same path each time, so one that is started again reads them until it gets past where it stopped.
    """

    def __init__(
        self,
        folder: Path,
        case: Case,
        experiments: Sequence[tuple[Case, Sequence[Observations]]],
        comm: Comm,
        warn: Callable[[Kind, str, str], None],
    ) -> None:
        problems = [(fingerprint(own), list(map(_described, data))) for own, data in experiments]
        searched = [(n, u.lower, u.upper, u.nodes, u.each) for n, u in case.settings.estimate.unknowns.items()]
        names = fingerprint(case, problems, searched), released.of_fit(case, experiments)
        self._store, self._comm, self._warn = Store(folder / "evaluations", _FORMAT, *names), comm, warn
        self._seconds = min(1, case.settings.output.checkpoint_seconds)
        self._known: Arrays = comm.bcast(self._read() if comm.rank == 0 else None)
        self._new: Arrays = {}
        self._due, self.recalled = time.monotonic(), 0

    def _read(self) -> Arrays:
        return {key: array for batch in self._store.load_all() for key, array in batch.items()}

    def recall(self, what: object, point: np.ndarray, compute: Callable[[], np.ndarray]) -> np.ndarray:
        if (key := entry_name(repr(what), [point])) in self._known:
            self.recalled += 1
            return self._known[key]
        array = self._new[key] = compute()
        if time.monotonic() > self._due:
            self.flush()
        return array

    def flush(self) -> None:
        if self._new and self._comm.rank == 0:
            try:
                self._store.save(next(iter(self._new)), self._new)
            except StorageError as error:
                self._warn(Kind.FILES, "--out", str(error))
        self._new, self._due = {}, time.monotonic() + self._seconds

    def discard(self) -> None:
        if self._comm.rank == 0:
            self._store.discard()
