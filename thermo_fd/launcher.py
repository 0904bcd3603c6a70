"""What mpiexec or a batch system made of this process. MPI is not started unless one of them may have been used."""

import os
import re
import sys

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")
# What a launcher sets, but not the user's own choices of transport or the leave to run as root.
_SET_BY_LAUNCHER = re.compile(
    r"(?!OMPI_ALLOW_|OMPI_MCA_(btl|pml|mtl|osc))(OMPI|ORTE|OPAL_USER|PRTE|PMIX?|HYDRA|HYDI|MPI_LOCAL|SLURM_(?!CONF)).*"
)


def world_position() -> tuple[int, int]:
    """This process's rank and the number of ranks. A variable may be stale, so MPI itself is asked."""
    if "mpi4py.MPI" not in sys.modules and not any(name in os.environ for name in _RANK_VARIABLES):
        return 0, 1
    from mpi4py import MPI

    return (MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size) if MPI.Is_initialized() and not MPI.Is_finalized() else (0, 1)


def environment_of_a_lone_process() -> dict[str, str]:
    """With the launcher's variables, a child would try to join this job as the same rank, and hang."""
    return {name: value for name, value in os.environ.items() if not _SET_BY_LAUNCHER.fullmatch(name)}
