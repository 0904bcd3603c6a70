"""The checkpoints of a run: an entry for each rank, and a manifest that names the latest whole set of them."""

import contextlib
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from thermo_fd import files
from thermo_fd.analysis.run import History
from thermo_fd.doubts import Kind
from thermo_fd.errors import StorageError
from thermo_fd.model.case import Case
from thermo_fd.model.checks.health import Gauge, Peaks
from thermo_fd.results.stores import released
from thermo_fd.results.stores.fingerprints import fingerprint
from thermo_fd.results.stores.store import Store
from thermo_fd.workbench import TALLIES, Stretch, Workbench

# Format 1 had no memories, and kept what the steps had stored in place of the total medium_change.
_FORMAT = 2
_MANIFEST = "checkpoint.json"
_MOST_TIME_ON_CHECKPOINTS = 0.05


def _name(step: int, ranks: int) -> str:
    return f"step{step}_of{ranks}"


def _migrate_medium_change(case: Case, rows: np.ndarray) -> None:
    first = len(case.quantities)
    for substance in case.substances:
        amounts = rows[:, first : first + len(substance.amounts)].sum(axis=1)
        first += len(substance.amounts) + len(substance.totals)
        if "medium_change" in substance.totals:
            rows[:, first - 1] = amounts - rows[:, first - 1]


class RunKeeper:
    """Each rank writes its own vertices with their numbers in the mesh, so any number of ranks can resume."""

    def __init__(self, folder: Path, bench: Workbench, warn: Callable[[Kind, str, str], None]) -> None:
        self._bench, self._comm, self._warn = bench, bench.comm, warn
        self._settings = bench.case.settings.output
        self._store = Store(folder / "checkpoints", _FORMAT, fingerprint(bench.case), released.of_case(bench.case))
        self._stored_step, self._paraview = -1, None
        if self._settings.paraview_every:
            from thermo_fd.results.paraview import ParaViewWriter  # meshio is slow to import

            self._paraview = ParaViewWriter(folder / "paraview", bench)
        self._due = time.monotonic() + self._settings.checkpoint_seconds

    def _peaks(self, parts: list[dict[str, np.ndarray]]) -> Peaks:
        if "peaks" in parts[0]:
            kept = parts[0]["peaks"]
            return Peaks(np.hstack([kept, Peaks.empty(len(self._bench.gauges) - kept.shape[1]).table]))
        # Earlier releases kept the least concentration with its row and step, and the greatest.
        gauges, times, fields = self._bench.gauges, self._bench.time_grid().times, self._bench.case.families.fields
        least, row, step, _ = min((part["extremes"] for part in parts), key=lambda extremes: extremes[0])
        peaks, name = Peaks.empty(len(gauges)), fields[1 + int(row)]
        peaks.table[:2, gauges.index(Gauge("low", name))] = -least, times[int(step)]
        peaks.table[0, gauges.index(Gauge("high", name))] = max(part["extremes"][3] for part in parts)
        return peaks

    def _read(self, folder: Path) -> History:
        """In the files, "fields" has the rows of the latest time level, and then those of the one before."""
        manifest = json.loads((folder / _MANIFEST).read_bytes())
        if manifest["format"] not in ((_FORMAT,) if folder == self._store.folder else (1, _FORMAT)):
            raise ValueError("its format is unknown")
        mine = self._bench.local_vertices
        position = np.full(len(self._bench.case.mesh.points), -1)
        position[mine] = np.arange(len(mine))
        counts = self._bench.rows_at_vertices
        fields, parts = np.full((2 * sum(counts.values()), len(mine)), np.nan), []
        for rank in range(manifest["ranks"]):
            parts.append(part := files.read_arrays(folder / f"{manifest['name']}_{rank}.npz"))
            wanted = position[part.pop("vertices")]
            fields[:, wanted[wanted >= 0]] = part.pop("fields")[:, wanted >= 0]
        levels, rows = fields.reshape(2, -1, len(mine))[::-1], parts[0]["rows"]
        if manifest["name"] != _name(len(rows) - 1, len(parts)):  # the manifest has no checksum
            raise ValueError("it does not match its parts")
        state = dict(zip(counts, np.split(levels, np.cumsum(list(counts.values()))[:-1], axis=1), strict=True))
        if manifest["format"] == 1:
            _migrate_medium_change(self._bench.case, rows)
        if TALLIES in parts[0]:  # each rank holds a share, so one rank takes them all
            state[TALLIES] = sum(part[TALLIES] for part in parts) * (self._comm.rank == 0)
        last_rows = rows[[max(0, len(rows) - 2), -1]]
        return History(Stretch(len(rows) - 1, state, last_rows, self._peaks(parts)), [rows])

    def resume(self) -> History:
        stored = [folder for folder in self._store.folders if (folder / _MANIFEST).exists()]
        for folder in self._comm.bcast(stored):
            history = None
            with contextlib.suppress(*files.DAMAGE):
                history = self._read(folder)
            if all(self._comm.allgather(history is not None)) and history and history.latest:
                self._stored_step = history.latest.step
                return history
            self._warn(Kind.FILES, "--out", f"The checkpoint in {folder} is damaged, so its steps were taken again.")
        return History()

    def after_steps(self, history: History) -> None:
        assert history.latest is not None
        if self._paraview:
            self._paraview.write(history.latest)
        if history.latest.step <= 1:  # what came before was set-up, which a checkpoint cannot save
            self._due = time.monotonic() + self._settings.checkpoint_seconds
        if self._comm.bcast(time.monotonic() > self._due):
            self.checkpoint(history)

    def _on_every_rank(self, write: Callable[[], None]) -> bool:
        """Whether each rank could write. If one could not, the run goes on with a warning."""
        failure = None
        try:
            write()
        except StorageError as error:
            failure = str(error)
        failures = [text for text in self._comm.allgather(failure) if text]
        for text in failures:
            self._warn(Kind.FILES, "--out", text)
        return not failures

    def _save_part(self, name: str, history: History) -> None:
        assert history.latest is not None
        latest, rank = history.latest, self._comm.rank
        fields = np.vstack([latest.state[own][level] for level in (-1, -2) for own in self._bench.rows_at_vertices])
        part: dict[str, Any] = {"vertices": self._bench.local_vertices, "fields": fields, "peaks": latest.peaks.table}
        part["rows"] = history.rows if rank == 0 else []
        if TALLIES in latest.state:
            part[TALLIES] = latest.state[TALLIES][-2:]
        self._store.save(f"{name}_{rank}", part)

    def _save_manifest(self, name: str) -> None:
        if self._comm.rank == 0:
            with self._store.writing() as folder:
                files.write_json(folder / _MANIFEST, {"format": _FORMAT, "name": name, "ranks": self._comm.size})
                for old in set(folder.glob("step*.npz")) - set(folder.glob(f"{name}_*.npz")):
                    old.unlink()

    def checkpoint(self, history: History) -> None:
        """Store the run so far. The last checkpoint stays until this one is whole."""
        assert history.latest is not None
        if history.latest.step == self._stored_step:
            return
        began, name = time.monotonic(), _name(history.latest.step, self._comm.size)
        if self._on_every_rank(lambda: self._save_part(name, history)):
            if self._on_every_rank(lambda: self._save_manifest(name)):
                self._stored_step = history.latest.step
        else:
            with contextlib.suppress(OSError):  # the other ranks' parts would only take up room
                (self._store.folder / f"{name}_{self._comm.rank}.npz").unlink()
        spent = time.monotonic() - began
        self._due = time.monotonic() + max(self._settings.checkpoint_seconds, spent / _MOST_TIME_ON_CHECKPOINTS)

    def discard(self) -> None:
        if self._comm.rank == 0:
            self._store.discard()
