"""Progress bars: on a terminal only, from the first rank only, and only for work that lasts."""

import functools
import os
import sys
from collections.abc import Iterable
from typing import TypeVar

from thermo_fd.launcher import world_position

Item = TypeVar("Item")
_silent = False


def silence() -> None:
    """For a worker process, whose parent draws the bar."""
    global _silent
    _silent = True


@functools.cache
def _launcher_has_terminal() -> bool:
    """mpiexec gives each rank a pipe for stderr, so only its own stderr tells whether someone is watching."""
    try:
        return os.readlink(f"/proc/{os.getppid()}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        return False


def track(items: Iterable[Item], label: str, total: int | None = None, done: int = 0) -> Iterable[Item]:
    rank, size = world_position()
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
