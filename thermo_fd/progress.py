"""Progress, as bars on a terminal and as lines in a log: from the first rank only, and only for work that lasts."""

import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import TypeVar

from tqdm import tqdm

from thermo_fd.launcher import world_position
from thermo_fd.markup import printable

Item = TypeVar("Item")
# In seconds, between the lines of a log. A command that ends sooner says nothing.
_FIRST_PAUSE = 10.0
# The pauses grow to this, so that a night's log stays short.
_LONGEST_PAUSE = 60.0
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


def is_watched() -> bool:
    """Whether bars can be drawn."""
    return sys.stderr.isatty() or (world_position()[1] > 1 and _launcher_has_terminal())


def _speaks() -> bool:
    return not (_silent or world_position()[0])


@dataclass(eq=False)
class _Count:
    label: str
    total: int | None
    done: int
    remark: str = ""

    def __str__(self) -> str:
        return (
            f"{self.label}: {self.done}"
            + f" of {self.total}" * bool(self.total)
            + f", {self.remark}" * bool(self.remark)
        )


# The loops that are under way, the outermost first.
_counts: list[_Count] = []


@contextmanager
def counting(label: str, total: int | None = None, done: int = 0) -> Iterator[Callable[..., None]]:
    """Gives a function to call with the count reached, and perhaps a remark to show beside it."""
    own, bar = _Count(label, total, done), None
    if _speaks() and is_watched():
        window = {} if world_position()[1] == 1 else {"ncols": 79, "nrows": 20}
        bar = tqdm(None, label, total, initial=done, leave=False, delay=1.0, **window)

    def reached(count: int, remark: str = "") -> None:
        own.done, own.remark = count, remark
        if bar is not None:
            bar.set_postfix_str(remark, refresh=False)
            bar.update(count - bar.n)

    _counts.append(own)
    try:
        yield reached
    finally:
        _counts.remove(own)
        if bar is not None:
            bar.close()


def track(items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
    with counting(label, len(items) if isinstance(items, Sized) else total) as reached:
        for count, item in enumerate(items, 1):
            yield item
            reached(count)


@contextmanager
def logged(write: Callable[[str], object]) -> Iterator[None]:
    """Meanwhile, `write` gets a line now and then. A thread does it, so that a long solve does not silence the log."""
    began, ended = time.monotonic(), threading.Event()

    def tell() -> None:
        while not ended.wait(min(max(_FIRST_PAUSE, (time.monotonic() - began) / 10), _LONGEST_PAUSE)):
            if counts := "; ".join(map(str, _counts[:])):
                with suppress(OSError):  # a log that cannot be written must not stop the work
                    write(printable(f"progress: {timedelta(seconds=round(time.monotonic() - began))} {counts}") + "\n")

    thread = threading.Thread(target=tell if _speaks() else None, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
