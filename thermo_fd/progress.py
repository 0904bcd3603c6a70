"""Progress bars: on a terminal only, from the first rank only, and only for work that lasts."""

import functools
import os
import sys
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")
_silent = False


def silence() -> None:
    """For a worker process, whose parent draws the bar."""
    global _silent
    _silent = True


def launched_as() -> tuple[int, int]:
    """This process's rank and the number of ranks, read from the launcher so that MPI need not start."""
    for rank, size in (("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"), ("PMI_RANK", "PMI_SIZE")):
        if rank in os.environ:
            return int(os.environ[rank]), int(os.environ.get(size, 1))
    return 0, 1


@functools.cache
def _launcher_has_terminal() -> bool:
    """mpiexec gives each rank a pipe for stderr, so only its own stderr tells whether someone is watching."""
    try:
        return os.readlink(f"/proc/{os.getppid()}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        return False


def track(items: Iterable[Item], label: str, total: int | None = None, done: int = 0) -> Iterable[Item]:
    rank, size = launched_as()
    if _silent or rank or not (sys.stderr.isatty() or (size > 1 and _launcher_has_terminal())):
        return items
    from tqdm import tqdm

    return tqdm(
        items,
        label,
        total,
        initial=done,
        leave=False,
        delay=1.0,
        ncols=None if size == 1 else 79,
        nrows=None if size == 1 else 20,
    )
