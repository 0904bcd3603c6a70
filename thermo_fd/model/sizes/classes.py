"""The cluster sizes that a case follows, and the fixed pivot that shares any other size between two of them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np


class Mergers(NamedTuple):
    """What collisions make. Each entry adds `weight` clusters to the row `target` for a unit of β a[larger] b[smaller].

    A collision of two unlike sizes is listed once, and one of like sizes counts half.
    """

    target: np.ndarray
    larger: np.ndarray
    smaller: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True)
class Classes:
    """With no `per_doubling`, they are all the whole sizes, as in the paper.

    The `extra` sizes are classes too.
    """

    largest: int
    per_doubling: int | None = None
    extra: tuple[int, ...] = field(default=(), repr=False)

    @cached_property
    def sizes(self) -> np.ndarray:
        """Whole numbers, evenly spaced within each doubling. So twice as many to a doubling keep all of these."""
        if (count := self.per_doubling) is None:
            return np.arange(1.0, self.largest + 1)
        found = {((count + k) << power) // count for power in range(self.largest.bit_length()) for k in range(count)}
        return np.array(
            [*sorted(size for size in found.union(self.extra) if size < self.largest), self.largest], dtype=float
        )

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def _from_below(self) -> np.ndarray:
        """Each class's share of the whole sizes between it and the one before."""
        return (np.diff(self.sizes, prepend=0) - 1) / 2

    @cached_property
    def widths(self) -> np.ndarray:
        """How many whole sizes each class stands for."""
        return 1 + self._from_below + np.append(self._from_below[1:], 0)

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrices of i and of j."""
        i, j = np.meshgrid(self.sizes, self.sizes, indexing="ij")
        return i, j

    @cached_property
    def _gaps(self) -> np.ndarray:
        """To the next class. The last is to one beyond the cut, so that a large cluster drifts over it as over any."""
        beyond = 2 ** (self.largest.bit_length() - 1) // self.per_doubling if self.per_doubling else 1
        return np.append(np.diff(self.sizes), max(1, beyond))

    def pivots(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row at or under each size, and the share that goes to the next row, which keeps number and mass."""
        rows = self.sizes.searchsorted(sizes, side="right") - 1
        return rows, (sizes - self.sizes[rows]) / self._gaps[rows]

    def spread_of(self, sizes: np.ndarray) -> np.ndarray:
        """The variance that sharing gives a cluster of each size, over the square of that size."""
        rows, upper = self.pivots(sizes)
        return upper * (1 - upper) * (self._gaps[rows] / sizes) ** 2

    @cached_property
    def staying(self) -> np.ndarray:
        """Where a cluster of size i that takes up one of size j stays under the next class."""
        i, j = self.pairs
        return (j < self._gaps[:, None]) & (j < i)

    @cached_property
    def leaving(self) -> np.ndarray:
        """The share of such a cluster that leaves its class.

        Counting only that, a small partner costs no digits and does not make the steps look stiff.
        """
        i, j = self.pairs
        return np.where(self.staying, self.pivots(i + j)[1], 1.0)

    @cached_property
    def mergers(self) -> Mergers:
        i, j = self.pairs
        larger, smaller = np.nonzero((j <= i) & (i + j < self.largest + self._gaps[-1]))
        rows, upper = self.pivots(self.sizes[larger] + self.sizes[smaller])
        weights = (
            np.column_stack([(1 - upper) * (rows > larger), upper * (rows + 1 < len(self))])
            * np.where(larger > smaller, 1, 0.5)[:, None]
        )
        pair, above = np.nonzero(weights)
        return Mergers(
            target=rows[pair] + above, larger=larger[pair], smaller=smaller[pair], weight=weights[pair, above]
        )

    @cached_property
    def fragments(self) -> np.ndarray:
        """What row i gets when a cluster of size j breaks in two, and every split into whole sizes is as likely."""
        i, j = self.pairs
        shares = np.where(i < j, self.widths[:, None], 0) + np.diag(self._from_below)
        return 2 * shares / np.maximum(j - 1, 1)
