"""Work kept on disk so that a killed command can resume: a run's checkpoints, a sweep's samples, a fit's solves.

Each lives in a folder named after a fingerprint of the problem, so a changed case never meets it.
"""

import contextlib
import hashlib
import json
import shutil
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from thermo_fd import files
from thermo_fd.analysis.run import History
from thermo_fd.analysis.sampling.batches import Batch, kept_counts
from thermo_fd.analysis.uncertainty.sampling import Bound, Sample, Task, band_times
from thermo_fd.doubts import Kind
from thermo_fd.model.case import Case
from thermo_fd.model.checks.health import Gauge, Peaks
from thermo_fd.model.formulas.expressions import ZERO, region_of
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.releases import corrections, quantity_options
from thermo_fd.model.settings.observations import Observations
from thermo_fd.model.timing.edges import all_edges, pulse_edges
from thermo_fd.workbench import TALLIES, Comm, Stretch, Workbench

FORMAT = 1
# Format 1 had no memories, and kept what the steps had stored in place of the total medium_change.
_CHECKPOINT_FORMAT = 2
# It also stands for the way that a seed becomes a field.
_BATCH_FORMAT = 1
_PROBLEM = ("parameters", "time", "model", "mollifier", "aggregation", "initial", "source", "boundary")
_LATER_TABLES = ("definitions", "medium", "sites", "solutes", "flow", "wells", "sizes")
_MOST_TIME_ON_CHECKPOINTS = 0.05


def _digest(value: Any, *arrays: np.ndarray | Mesh) -> str:
    digest = hashlib.sha256(json.dumps(files.plain(value), sort_keys=True).encode())
    for array in arrays:
        for part in (piece.cells for piece in array.pieces()) if isinstance(array, Mesh) else [array]:
            digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()[:20]


def _later_features(case: Case) -> dict[str, Any]:
    """What came after the first release. Each counts only if the case has it, so that earlier fingerprints stay."""
    found = {table: case.resolved.get(table) for table in _LATER_TABLES}
    found["curves"] = {n: _digest(c.stepwise, c.knots, c.values) for n, c in case.vocabulary.curves.items()}
    found["quantities"] = quantity_options(case)
    expressions = [*case.driving_expressions(), *case.initial, *(q.expression for q in case.quantities.values())]
    regions = sorted({region for e in expressions for region in map(region_of, e.names) if region is not None})
    found["regions"] = {name: _digest(name, case.mesh.regions[name]) for name in regions}
    found["curves in quantities"] = [
        n.curve.name for q in case.quantities.values() for n in q.expression.walk() if n.curve
    ]
    found["axisymmetric"] = case.axisymmetric
    found["averaged jumps"] = case.averaged_jumps
    found["given"] = {name: repr(field) for name, field in case.given.items()}
    found["subdivisions"] = case.time.subdivisions != 1 and case.time.subdivisions
    found["retardation inside"] = [f.name for f in case.families if any(e != ZERO for e in case.stored(f).inside)]
    found["edges left out"] = len(all_edges(case)) - len(pulse_edges(case))
    found["corrected"] = corrections(case)
    return {name: value for name, value in found.items() if value}


def fingerprint(case: Case, *extras: Any) -> str:
    """Covers the mesh's content, not its file name. Lists keep the orders that matter."""
    tables = [case.resolved.get(table) for table in _PROBLEM]
    walls = [case.mesh.exterior[0][wall.facets] for wall in case.walls]
    described = [
        FORMAT,
        tables,
        list(case.boundaries),
        repr(case.quantities),
        extras,
        *filter(None, [_later_features(case)]),
    ]
    return _digest(described, case.mesh.points, case.mesh, *walls)


def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    with contextlib.suppress(OSError):  # what belongs to another case stays
        folder.parent.rmdir()


def _is_suspect(sample: Sample) -> bool:
    """A sample from before health was recorded, whose concentrations look as an unstable run leaves them."""
    if "state" not in sample or "warnings" in sample:
        return False
    return bool(sample["state"][1:].min() < -0.01 * sample["state"][1:].max())


class SampleStore:
    def __init__(self, folder: Path, case: Case) -> None:
        uq = case.settings.uq
        later = [repr((name, given)) for name, given in uq.uncertain.items() if given.covariance]
        later += ["more band times"] * (case.settings.accuracy.tolerance is not None)
        self._folder = (
            folder / "samples" / fingerprint(case, uq.error_bound, uq.gradients, case.settings.solver.petsc, *later)
        )

    def _path(self, task: Task) -> Path:
        return self._folder / f"{_digest([list(task.values.items()), task.orders])}.npz"

    def load(self, task: Task) -> Sample | None:
        """A damaged sample counts as missing, and is computed again."""
        with contextlib.suppress(*files.DAMAGE):
            sample = files.read_arrays(self._path(task))
            if sample["format"] == FORMAT and not _is_suspect(sample) and Bound.held_by(sample) >= task.bound:
                return sample
        return None

    def save(self, task: Task, sample: Sample) -> None:
        inputs = {"input_names": list(task.values), "inputs": list(task.values.values())}
        files.write_arrays(self._path(task), {"format": FORMAT, **inputs, **sample})


class BatchStore:
    """The draws of a sampled sweep. They share no folder with the samples of polynomials, whose fields are modes."""

    def __init__(self, folder: Path, case: Case) -> None:
        uq = case.settings.uq
        fields = [repr((name, given)) for name, given in uq.uncertain.items() if given.covariance]
        drawn = [list(uq.uncertain), fields, uq.seed, uq.joint and uq.joint.fingerprint]
        kept = [len(band_times(case)), kept_counts(case)]
        self._folder = folder / "samples" / fingerprint(case, _BATCH_FORMAT, case.settings.solver.petsc, drawn, kept)

    def _path(self, task: Batch) -> Path:
        about = [task.level.space, task.level.time, task.first, len(task.numbers), int(task.bound), task.orders]
        return self._folder / f"{_digest(about, task.numbers.ravel())}.npz"

    def load(self, task: Batch) -> Sample | None:
        """A damaged batch counts as missing, and is computed again."""
        with contextlib.suppress(*files.DAMAGE):
            batch = files.read_arrays(self._path(task))
            if batch.pop("format") == _BATCH_FORMAT:
                return batch
        return None

    def save(self, task: Batch, sample: Sample) -> None:
        files.write_arrays(self._path(task), {"format": _BATCH_FORMAT, **sample})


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
        self._folder = folder / "checkpoints" / fingerprint(bench.case)
        self._paraview = None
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
        least, row, step, _ = min((part["extremes"] for part in parts), key=lambda found: found[0])
        peaks, name = Peaks.empty(len(gauges)), fields[1 + int(row)]
        peaks.table[:2, gauges.index(Gauge("low", name))] = -least, times[int(step)]
        peaks.table[0, gauges.index(Gauge("high", name))] = max(part["extremes"][3] for part in parts)
        return peaks

    def _read(self, manifest: dict[str, Any]) -> History:
        """In the files, "fields" has the rows of the latest time level, and then those of the one before."""
        mine = self._bench.local_vertices
        position = np.full(len(self._bench.case.mesh.points), -1)
        position[mine] = np.arange(len(mine))
        counts = self._bench.rows_at_vertices
        fields, parts = np.full((2 * sum(counts.values()), len(mine)), np.nan), []
        for rank in range(manifest["ranks"]):
            parts.append(part := files.read_arrays(self._folder / f"{manifest['name']}_{rank}.npz"))
            wanted = position[part.pop("vertices")]
            fields[:, wanted[wanted >= 0]] = part.pop("fields")[:, wanted >= 0]
        levels, rows = fields.reshape(2, -1, len(mine))[::-1], parts[0]["rows"]
        state = dict(zip(counts, np.split(levels, np.cumsum(list(counts.values()))[:-1], axis=1), strict=True))
        if manifest["format"] == 1:
            _migrate_medium_change(self._bench.case, rows)
        if TALLIES in parts[0]:  # each rank holds a share, so one rank takes them all
            state[TALLIES] = sum(part[TALLIES] for part in parts) * (self._comm.rank == 0)
        last_rows = rows[[max(0, len(rows) - 2), -1]]
        return History(Stretch(len(rows) - 1, state, last_rows, self._peaks(parts)), [rows])

    def resume(self) -> History:
        path, history = self._folder / "checkpoint.json", None
        if not self._comm.bcast(path.exists()):
            return History()
        with contextlib.suppress(*files.DAMAGE):
            manifest = json.loads(path.read_bytes())
            history = self._read(manifest) if manifest["format"] in (1, _CHECKPOINT_FORMAT) else None
        if not all(self._comm.allgather(history is not None)) or history is None:
            self._warn(Kind.FILES, "--out", f"The checkpoint in {self._folder} is damaged, so the run started afresh.")
            return History()
        return history

    def after_steps(self, history: History) -> None:
        assert history.latest is not None
        if self._paraview:
            self._paraview.write(history.latest)
        if history.latest.step <= 1:  # what came before was set-up, which a checkpoint cannot save
            self._due = time.monotonic() + self._settings.checkpoint_seconds
        if self._comm.bcast(time.monotonic() > self._due):
            self.checkpoint(history)

    def checkpoint(self, history: History) -> None:
        assert history.latest is not None
        began, latest, rank = time.monotonic(), history.latest, self._comm.rank
        name = f"step{latest.step}_of{self._comm.size}"
        fields = np.vstack([latest.state[name][level] for level in (-1, -2) for name in self._bench.rows_at_vertices])
        part: dict[str, Any] = {"vertices": self._bench.local_vertices, "fields": fields, "peaks": latest.peaks.table}
        part["rows"] = history.rows if rank == 0 else []
        if TALLIES in latest.state:
            part[TALLIES] = latest.state[TALLIES][-2:]
        files.write_arrays(self._folder / f"{name}_{rank}.npz", part)
        self._comm.Barrier()
        if rank == 0:
            files.write_json(
                self._folder / "checkpoint.json", {"format": _CHECKPOINT_FORMAT, "name": name, "ranks": self._comm.size}
            )
            for old in set(self._folder.glob("step*.npz")) - set(self._folder.glob(f"{name}_*.npz")):
                old.unlink()
        spent = time.monotonic() - began
        self._due = time.monotonic() + max(self._settings.checkpoint_seconds, spent / _MOST_TIME_ON_CHECKPOINTS)

    def discard(self) -> None:
        if self._comm.rank == 0:
            _remove(self._folder)


class FitMemory:
    """The predictions and Jacobians of a fit, filed by where they were computed. A fit takes the same path each time,
    so one that is started again reads them until it reaches new ground. They are written in batches."""

    def __init__(
        self, folder: Path, case: Case, experiments: Sequence[tuple[Case, Sequence[Observations]]], comm: Comm
    ) -> None:
        problems = [fingerprint(own, own.settings.solver.petsc) for own, _ in experiments]
        data = [rows for _, files_read in experiments for rows in files_read]
        asked = [array for rows in data for array in (rows.times, rows.until, rows.points, rows.to)]
        searched = [(name, u.lower, u.upper, u.nodes) for name, u in case.settings.estimate.unknowns.items()]
        name = _digest([FORMAT, problems, searched, [rows.source.value_text for rows in data]], *asked)
        self._folder, self._comm, self._seconds = (
            folder / "evaluations" / name,
            comm,
            min(1, case.settings.output.checkpoint_seconds),
        )
        self._known: dict[str, np.ndarray] = comm.bcast(self._read() if comm.rank == 0 else None)
        self._new: dict[str, np.ndarray] = {}
        self._due, self.recalled = time.monotonic(), 0

    def _read(self) -> dict[str, np.ndarray]:
        known: dict[str, np.ndarray] = {}
        for path in self._folder.glob("*.npz"):
            with contextlib.suppress(*files.DAMAGE):
                batch = files.read_arrays(path)
                known |= batch if batch.pop("format") == FORMAT else {}
        return known

    def recall(self, what: object, point: np.ndarray, compute: Callable[[], np.ndarray]) -> np.ndarray:
        if (key := _digest(repr(what), point)) in self._known:
            self.recalled += 1
            return self._known[key]
        found = self._new[key] = compute()
        if time.monotonic() > self._due:
            self.flush()
        return found

    def flush(self) -> None:
        if self._new and self._comm.rank == 0:
            files.write_arrays(self._folder / f"{next(iter(self._new))}.npz", {"format": FORMAT, **self._new})
        self._new, self._due = {}, time.monotonic() + self._seconds

    def discard(self) -> None:
        if self._comm.rank == 0:
            _remove(self._folder)
