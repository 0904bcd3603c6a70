"""Progress bars: on a terminal only, from the first rank only, and only for work that lasts."""

import functools
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from tqdm import tqdm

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


def _bar(items: Iterable[Item] | None, label: str, total: int | None, done: int) -> Any:
    """None where no one is watching."""
    rank, size = world_position()
    if _silent or rank or not (sys.stderr.isatty() or (size > 1 and _launcher_has_terminal())):
        return None
    window = {} if size == 1 else {"ncols": 79, "nrows": 20}
    return tqdm(items, label, total, initial=done, leave=False, delay=1.0, **window)


def track(items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
    bar = _bar(items, label, total, 0)
    return items if bar is None else bar


@contextmanager
def counting(label: str, total: int | None = None, done: int = 0) -> Iterator[Callable[..., None]]:
    """Gives a function to call with the count reached, and perhaps a remark to show beside it."""
    bar = _bar(None, label, total, done)

    def reached(count: int, remark: str = "") -> None:
        if bar is not None:
            bar.set_postfix_str(remark, refresh=False)
            bar.update(count - bar.n)

    try:
        yield reached
    finally:
        if bar is not None:
            bar.close()
