"""Progress bars: on a terminal only, from the first rank only, and only for work that lasts."""

import os
import sys
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")


def launched_as() -> tuple[int, int]:
    """This process's rank and the number of ranks, read from the launcher so that MPI need not start."""
    for rank, size in (("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"), ("PMI_RANK", "PMI_SIZE")):
        if rank in os.environ:
            return int(os.environ[rank]), int(os.environ.get(size, 1))
    return 0, 1


def track(items: Iterable[Item], label: str, total: int | None = None, done: int = 0) -> Iterable[Item]:
    if not sys.stderr.isatty() or launched_as()[0]:
        return items
    from tqdm import tqdm

    return tqdm(items, label, total, initial=done, leave=False, delay=1.0, dynamic_ncols=True)
