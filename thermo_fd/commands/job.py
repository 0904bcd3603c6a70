"""What the commands share: the folder, the checks, the warnings, and saving whatever is done however the work ends."""

import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self

from threadpoolctl import threadpool_limits

from thermo_fd import files, progress
from thermo_fd.commands.outcome import Result, save
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.errors import ComputationError, InputError, require_type, warn
from thermo_fd.launcher import mpi, require_compiler, world_position
from thermo_fd.model.case import Case
from thermo_fd.model.checks.meaning import meaning_warnings
from thermo_fd.model.checks.resolution import resolution_warnings
from thermo_fd.results import folder as results

Folder = str | os.PathLike[str] | None

_MOVE_THE_CACHE = "Set XDG_CACHE_HOME to a folder that can be written, on a disk with room."


class Job:
    """One call of a command. It owns its folder until the `with` block that it is used in ends."""

    def __init__(self, command: str, case: Case, out: Folder = None, overwrite: bool = False, comm: Any = None) -> None:
        require_type(out, (str, os.PathLike, type(None)), "out", "the path of a folder")
        self.folder, self._case, self._comm = None if out is None else Path(out), case, comm
        if comm is not None or case.mesh.comm is not None:
            self._comm = self.comm
        self.result = Result(results.new_summary(command, case))
        for name, curve in case.vocabulary.curves.items():
            self.result.doubt(Doubt(Kind.DATA, f"curves.{name}.file", remark) for remark in curve.remarks)
        self.result.doubt(Doubt(Kind.MEANING, "units", remark) for remark in case.units.remarks)
        self._announced: set[str] = set()
        self._ownership = self._claim(self.folder, overwrite) if self.folder else ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._ownership.close()

    def _claim(self, folder: Path, overwrite: bool) -> ExitStack:
        """The first rank owns the folder, and a refusal reaches every rank."""
        comm = mpi().COMM_WORLD if self._comm is None and world_position()[1] > 1 else self._comm
        ownership, refusal = ExitStack(), None
        if comm is None or comm.rank == 0:
            try:
                ownership = results.claim(folder, overwrite)
            except InputError as error:
                refusal = error
        if refusal := refusal if comm is None else comm.bcast(refusal):
            raise refusal
        return ownership

    def inspect(self, case: Case, values: Mapping[str, float] | None = None, varied: Sequence[str] = ()) -> None:
        """The checks that need no solve. A resolution that is still to be chosen is checked when it has been."""
        self.inspected = {**case.parameters, **(values or {})}, varied
        self.result.doubt(meaning_warnings(case))
        if case.settings.accuracy.tolerance is None:
            self.result.doubt(resolution_warnings(case, *self.inspected))

    def announce(self) -> None:
        if (world_position()[0] if self._comm is None else self._comm.rank) == 0:
            warn(message for message in self.result.warnings if message not in self._announced)
        self._announced.update(self.result.warnings)

    @property
    def comm(self) -> Any:
        from thermo_fd.workbench import comm_for

        return comm_for(self._case, self._comm)

    def _finish(self) -> None:
        self.result.summary = files.plain(self.result.summary)
        try:
            if self.folder and self.comm.rank == 0:
                save(self.result, self.folder)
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

    def _log(self, line: str) -> None:
        if self.folder:
            with (self.folder / "progress.log").open("a", encoding="utf-8") as log:
                log.write(line)

    @contextmanager
    def working(self) -> Iterator[Result]:
        self.announce()
        comm, threads = self.comm, os.environ.get("OPENBLAS_NUM_THREADS", os.environ.get("OMP_NUM_THREADS"))
        require_compiler()
        try:
            # The variable came too late if the caller had already imported NumPy.
            with threadpool_limits(1 if threads == "1" else None), progress.logged(self._log):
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
