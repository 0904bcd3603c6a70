"""What the commands share: the folder, the checks, the warnings, and saving whatever is done however the work ends."""

from __future__ import annotations

import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thermo_fd.doubts import Doubt, Kind
from thermo_fd.errors import ComputationError, InputError, require_type, warn
from thermo_fd.inputs.case.casefile import with_resolution
from thermo_fd.launcher import require_compiler, world_position
from thermo_fd.model.case import Case
from thermo_fd.model.checks.meaning import meaning_warnings
from thermo_fd.model.checks.resolution import resolution_warnings
from thermo_fd.results import files
from thermo_fd.results import folder as results
from thermo_fd.results.record import Result

if TYPE_CHECKING:
    from thermo_fd.workbench import Values

Folder = str | os.PathLike[str] | None

_MOVE_THE_CACHE = "Set XDG_CACHE_HOME to a folder that can be written, on a disk with room."


class Job:
    def __init__(self, command: str, case: Case, out: Folder = None, overwrite: bool = False, comm: Any = None) -> None:
        require_type(out, (str, os.PathLike, type(None)), "out", "the path of a folder")
        if comm is not None or case.mesh.comm is not None:
            from thermo_fd.workbench import comm_for

            comm = comm_for(case, comm)
        self.folder, self._comm = None if out is None else Path(out), comm
        if self.folder:
            results.claim(self.folder, overwrite)
        self.result = results.new_result(command, case)
        for name, curve in case.vocabulary.curves.items():
            self.result.doubt(Doubt(Kind.DATA, f"curves.{name}.file", remark) for remark in curve.remarks)
        self._announced: set[str] = set()

    def inspect(self, case: Case, values: Mapping[str, float] | None = None, varied: Sequence[str] = ()) -> None:
        """The checks that need no solve. A resolution that is still to be chosen is checked when it has been."""
        self._inspected = {**case.parameters, **(values or {})}, varied
        self.result.doubt(meaning_warnings(case))
        if case.settings.accuracy.tolerance is None:
            self.result.doubt(resolution_warnings(case, *self._inspected))

    def resolved(self, case: Case, points: Sequence[Values] = ({},)) -> Case:
        """The case with the mesh and steps that its accuracy.tolerance asks for, at all these parameter values."""
        if case.settings.accuracy.tolerance is None:
            return case
        from thermo_fd.analysis.accuracy.search import choose_resolution
        from thermo_fd.results.summaries.accuracy import record_choice

        choice = choose_resolution(case, self.comm, points)
        record_choice(self.result, choice)
        case = with_resolution(case, choice.keys)
        self.result.summary["case"] = case.resolved
        self.result.doubt(resolution_warnings(case, *self._inspected))
        return case

    def announce(self) -> None:
        if (world_position()[0] if self._comm is None else self._comm.rank) == 0:
            warn(message for message in self.result.warnings if message not in self._announced)
        self._announced.update(self.result.warnings)

    @property
    def comm(self) -> Any:
        from thermo_fd.workbench import WORLD

        return WORLD if self._comm is None else self._comm

    def _finish(self) -> None:
        self.result.summary = files.plain(self.result.summary)
        try:
            if self.folder and self.comm.rank == 0:
                results.save(self.result, self.folder)
        finally:
            self.announce()

    def _keep(self, error: BaseException) -> None:
        """Save what was done. If that fails too, the first cause is the one to tell."""
        failed = isinstance(error, Exception)
        cause = str(error) or (type(error).__name__ if failed else "Interrupted.")
        self.result.summary |= {"status": "failed" if failed else "interrupted", "error": cause}
        try:
            self._finish()
        except Exception as second:
            warn([f"Not all that was done could be saved: {second}"])

    @contextmanager
    def working(self) -> Iterator[Result]:
        from threadpoolctl import threadpool_limits

        self.announce()
        comm, threads = self.comm, os.environ.get("OPENBLAS_NUM_THREADS", os.environ.get("OMP_NUM_THREADS"))
        require_compiler()
        try:
            # The variable came too late if the caller had already imported NumPy.
            with threadpool_limits(1 if threads == "1" else None):
                yield self.result
        except InputError:
            raise
        except sqlite3.OperationalError as error:  # only loopy's cache is a database
            self._keep(cause := ComputationError(f"The cache of kernels failed ({error}). {_MOVE_THE_CACHE}"))
            raise cause from error
        except (Exception, KeyboardInterrupt) as error:
            self._keep(error)
            raise
        self._finish()
        comm.Barrier()


def require_jobs(jobs: int) -> None:
    if not isinstance(jobs, int) or not 1 <= jobs <= 1024:
        raise InputError(f"--jobs: expected a whole number from 1 to 1024, but got {jobs}.")
