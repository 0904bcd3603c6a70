"""A Jacobian in which each file's rows have only the columns that their experiment reads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np


def triangular(matrix: np.ndarray) -> np.ndarray:
    """R of its QR factors, so |R x| = |matrix x| in no more rows than columns."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


@dataclass(frozen=True, eq=False)
class Blocks:
    """`parts[k]` has the entries of the k-th file in its `columns[k]`, which rise. All others are zero."""

    parts: Sequence[np.ndarray]
    columns: Sequence[np.ndarray]
    width: int

    @classmethod
    def of_dense(cls, parts: Sequence[np.ndarray]) -> Blocks:
        return cls(parts, [np.arange(parts[0].shape[1])] * len(parts), parts[0].shape[1])

    @cached_property
    def is_full(self) -> bool:
        return all(len(columns) == self.width for columns in self.columns)

    @cached_property
    def private(self) -> list[int]:
        """For each file, how many of its columns no other file has."""
        users = np.bincount(np.concatenate(self.columns), minlength=self.width)
        return [int(np.sum(users[columns] == 1)) for columns in self.columns]

    def with_parts(self, parts: Sequence[np.ndarray]) -> Blocks:
        return Blocks(parts, self.columns, self.width)

    def by_file(self, array: np.ndarray) -> list[np.ndarray]:
        return np.split(array, np.cumsum([len(part) for part in self.parts])[:-1])

    def dense(self) -> np.ndarray:
        whole = np.zeros((sum(map(len, self.parts)), self.width))
        for rows, part, columns in zip(self.by_file(whole), self.parts, self.columns, strict=True):
            rows[:, columns] = part
        return whole

    def variances(self, covariance: np.ndarray) -> list[np.ndarray]:
        """Of each file's rows, if the columns' variables have this covariance."""
        pairs = zip(self.parts, self.columns, strict=True)
        return [np.sum(part @ covariance[np.ix_(columns, columns)] * part, axis=1) for part, columns in pairs]

    def short(self, residual: np.ndarray) -> np.ndarray:
        """The residuals that go with `condensed`. They need only the shapes of the blocks, so any point's will do."""
        if self.is_full:
            return residual
        found = [np.zeros(min(len(part), part.shape[1] + 1)) for part in self.parts]
        for rows, own in zip(found, self.by_file(residual), strict=True):
            rows[0] = np.linalg.norm(own)
        return np.concatenate(found)

    def condensed(self, residual: np.ndarray) -> np.ndarray:
        """A matrix C of few rows, with |C x + short(residual)| = |J x + residual| for every x.

        Each file's rows are rotated so that its residuals lie along the first. A full Jacobian is left as it is.
        """
        if self.is_full:
            return self.dense()
        pairs = zip(self.by_file(residual), self.parts, strict=True)
        factors = [triangular(np.column_stack(pair)) for pair in pairs]
        return self.with_parts([np.copysign(1, factor[0, 0]) * factor[:, 1:] for factor in factors]).dense()
