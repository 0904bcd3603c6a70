"""What this process was started with: its rank, its caches and its compiler.

MPI is not started unless mpiexec or a batch system may have been used.
"""

import atexit
import contextlib
import functools
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from thermo_fd.errors import ComputationError

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")
_SET_BY_LAUNCHER = re.compile(r"(OMPI|ORTE|OPAL_USER|PRTE|PMIX?|HYDRA|HYDI|MPI_LOCAL|SLURM_(?!CONF)).*")
# Among those, the user's own: the leave to run as root, the transport, and the compilers behind mpicc and their flags.
_SET_BY_USER = re.compile(r"OMPI_(ALLOW_.*|MCA_(btl|pml|mtl|osc|reachable).*|CC|CXX|FC|CPP|[A-Z]+FLAGS|LIBS)")
# A cold start writes a few megabytes of kernels. A disk with less than this is as good as full.
_ROOM_FOR_A_CACHE = 32 * 2**20


class NoCompilerError(ComputationError):
    """Nothing can be solved on this machine."""


def mpi() -> Any:
    """Importing it starts MPI, which a lone process with a typo should not wait for."""
    from mpi4py import MPI

    return MPI


def world_position() -> tuple[int, int]:
    """This process's rank and the number of ranks. A variable may be stale, so MPI itself is asked."""
    if "mpi4py.MPI" not in sys.modules and not any(name in os.environ for name in _RANK_VARIABLES):
        return 0, 1
    world = mpi().COMM_WORLD
    return (world.rank, world.size) if mpi().Is_initialized() and not mpi().Is_finalized() else (0, 1)


def environment_of_a_lone_process() -> dict[str, str]:
    """With the launcher's variables, a child would try to join this job as the same rank, and hang."""
    return {
        name: value
        for name, value in os.environ.items()
        if _SET_BY_USER.fullmatch(name) or not _SET_BY_LAUNCHER.fullmatch(name)
    }


def _can_hold_a_cache(folder: Path) -> bool:
    """Only a write can tell, as a quota shows in neither the permissions nor the free space."""
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        with tempfile.TemporaryFile(dir=existing, buffering=0) as probe:
            probe.write(b"x")
        return shutil.disk_usage(existing).free > _ROOM_FOR_A_CACHE
    except OSError:
        return False


def _cache_folders() -> dict[str, list[Path]]:
    """Where Firedrake and loopy will write, by the variable that moves it. Their import fails if they cannot."""
    home = Path(sys.prefix if os.access(sys.prefix, os.W_OK) else os.path.expanduser("~"))
    firedrake = Path(os.environ.get("FIREDRAKE_CACHE_DIR", home / ".cache"))
    general = Path(os.environ.get("XDG_CACHE_HOME", str(firedrake)) or os.path.expanduser("~/.cache"))
    kernels = {"PYOP2_CACHE_DIR": "pyop2", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": "tsfc"}
    found = {variable: [Path(os.environ.get(variable, firedrake / name))] for variable, name in kernels.items()}
    return found | {"XDG_CACHE_HOME": [general, general / "pytools"]}


def replace_unusable_caches() -> None:
    """A cache that is read-only or full gives way to a temporary one, which workers inherit."""
    unusable = [name for name, folders in _cache_folders().items() if not all(map(_can_hold_a_cache, folders))]
    if unusable:
        with contextlib.suppress(OSError):  # then a solve fails with the cause, and what needs no cache still works
            scratch = tempfile.mkdtemp(prefix="thermo_fd-cache-")
            atexit.register(shutil.rmtree, scratch, ignore_errors=True)
            os.environ.update({name: os.path.join(scratch, name.lower()) for name in unusable})


@functools.cache
def require_compiler() -> None:
    """Firedrake calls the compiler that PETSc was built with, even for kernels that it has cached."""
    import petsctools  # it comes with the solver, which a typo must not wait for

    compiler = petsctools.get_petscvariables()["CC"]
    try:
        done = subprocess.run([compiler, "-dumpversion"], capture_output=True, stdin=subprocess.DEVNULL)
        cause = f"it ended with status {done.returncode}" if done.returncode else ""
    except OSError as error:
        cause = str(error.strerror)
    if cause:
        raise NoCompilerError(
            f"Firedrake needs the C compiler {compiler} for every solve, but it cannot be run ({cause}). "
            "Check OMPI_CC if it is set. On a cluster, load the MPI module that Firedrake was built with."
        )
