"""Work kept on disk so that a killed command can resume: a run's checkpoints and a sweep's samples.

Each lives in a folder named after a fingerprint of the problem, so a changed case never meets it.
"""

import contextlib
import hashlib
import json
import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np

from thermo_fd.analysis.run import History
from thermo_fd.analysis.uncertainty.sampling import Sample, Task
from thermo_fd.io import files
from thermo_fd.io.paraview import ParaViewWriter
from thermo_fd.model.case import Case
from thermo_fd.simulation import Level, Simulation

FORMAT = 1
_PROBLEM = ("parameters", "time", "model", "mollifier", "aggregation", "initial", "source", "boundary")
_MOST_TIME_ON_CHECKPOINTS = 0.05


def _digest(value: Any, *arrays: np.ndarray) -> str:
    digest = hashlib.sha256(json.dumps(files.plain(value), sort_keys=True).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:20]


def fingerprint(case: Case, *extras: Any) -> str:
    """Covers the mesh's content, not its file name. Lists keep the orders that matter."""
    tables = [case.resolved.get(table) for table in _PROBLEM]
    walls = [case.mesh.exterior[0][wall.facets] for wall in case.walls]
    described = [FORMAT, tables, list(case.boundaries), repr(case.quantities), extras]
    return _digest(described, case.mesh.points, case.mesh.cells, *walls)


class SampleStore:
    def __init__(self, folder: Path, case: Case) -> None:
        uq = case.settings.uq
        self._folder = folder / "samples" / fingerprint(case, uq.error_bound, uq.gradients, case.settings.solver.petsc)

    def _path(self, task: Task) -> Path:
        return self._folder / f"{_digest([list(task.values.items()), task.orders])}.npz"

    def load(self, task: Task) -> Sample | None:
        """A damaged sample counts as missing, and is computed again."""
        with contextlib.suppress(*files.DAMAGE):
            sample = files.read_arrays(self._path(task))
            if sample["format"] == FORMAT:
                return sample
        return None

    def save(self, task: Task, sample: Sample) -> None:
        inputs = {"input_names": list(task.values), "inputs": list(task.values.values())}
        files.write_arrays(self._path(task), {"format": FORMAT, **inputs, **sample})


class RunKeeper:
    """Each rank writes its own vertices with their numbers in the mesh, so any number of ranks can resume."""

    def __init__(self, folder: Path, simulation: Simulation, warnings: list[str]) -> None:
        self._simulation, self._comm, self._warnings = simulation, simulation.comm, warnings
        self._settings = simulation.case.settings.output
        self._folder = folder / "checkpoints" / fingerprint(simulation.case)
        self._paraview = ParaViewWriter(folder / "paraview", simulation) if self._settings.paraview_every else None
        self._due = time.monotonic() + self._settings.checkpoint_seconds

    def _read(self, manifest: dict[str, Any]) -> History:
        size, mine = len(self._simulation.case.mesh.points), self._simulation.local_vertices
        position = np.full(size, -1)
        position[mine] = np.arange(len(mine))
        parts = (
            files.read_arrays(self._folder / f"{manifest['name']}_{rank}.npz") for rank in range(manifest["ranks"])
        )
        species, extremes = self._simulation.case.species, []
        fields = np.full((2 + 4 * species, len(mine)), np.nan)
        for rank, part in enumerate(parts):
            wanted = position[part["vertices"]]
            fields[:, wanted[wanted >= 0]] = part["fields"][:, wanted >= 0]
            extremes.append(part["extremes"])
            if rank == 0:
                rows = list(part["rows"])
        carry = np.split(fields, np.cumsum([1, species, species, 1, species]))
        return History.resumed(Level(len(rows) - 1, carry, rows[-1], rows[max(0, len(rows) - 2)]), rows, extremes)

    def resume(self) -> History:
        path, history = self._folder / "checkpoint.json", None
        if not self._comm.bcast(path.exists()):
            return History()
        with contextlib.suppress(*files.DAMAGE):
            manifest = json.loads(path.read_bytes())
            history = self._read(manifest) if manifest["format"] == FORMAT else None
        if not all(self._comm.allgather(history is not None)) or history is None:
            self._warnings.append(f"The checkpoint in {self._folder} is damaged, so the run started afresh.")
            return History()
        return history

    def after_step(self, history: History) -> None:
        assert history.level is not None
        if self._paraview:
            self._paraview.write(history.level)
        if history.level.step <= 1:  # what came before was set-up, which a checkpoint cannot save
            self._due = time.monotonic() + self._settings.checkpoint_seconds
        if self._comm.bcast(time.monotonic() > self._due):
            self.checkpoint(history)

    def checkpoint(self, history: History) -> None:
        assert history.level is not None
        began, level, rank = time.monotonic(), history.level, self._comm.rank
        name = f"step{level.step}_of{self._comm.size}"
        part: dict[str, Any] = {"vertices": self._simulation.local_vertices, "fields": np.concatenate(level.carry)}
        part |= {"extremes": history.extremes, "rows": history.rows[: level.step + 1] if rank == 0 else []}
        files.write_arrays(self._folder / f"{name}_{rank}.npz", part)
        self._comm.Barrier()
        if rank == 0:
            files.write_json(
                self._folder / "checkpoint.json", {"format": FORMAT, "name": name, "ranks": self._comm.size}
            )
            for old in set(self._folder.glob("step*.npz")) - set(self._folder.glob(f"{name}_*.npz")):
                old.unlink()
        spent = time.monotonic() - began
        self._due = time.monotonic() + max(self._settings.checkpoint_seconds, spent / _MOST_TIME_ON_CHECKPOINTS)

    def discard(self) -> None:
        if self._comm.rank == 0:
            shutil.rmtree(self._folder, ignore_errors=True)
            with contextlib.suppress(OSError):  # another case's checkpoints stay
                self._folder.parent.rmdir()
