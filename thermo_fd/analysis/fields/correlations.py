"""Correlation functions and their spectra. Distances are in correlation lengths, and wave numbers in the inverse."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Correlation(NamedTuple):
    """`spectrum` takes the squared wave number and the dimension, and is known up to a factor.

    Wave numbers above `highest` hold under 1e-4 of the variance along an axis.
    """

    at: Callable[[np.ndarray], np.ndarray]
    spectrum: Callable[[np.ndarray, int], np.ndarray]
    highest: float


def _gaussian(r: np.ndarray) -> np.ndarray:
    return np.exp(-(r**2))


def _gaussian_spectrum(squares: np.ndarray, dimension: int) -> np.ndarray:
    return np.exp(-squares / 4)


def _exponential(r: np.ndarray) -> np.ndarray:
    return np.exp(-r)


def _exponential_spectrum(squares: np.ndarray, dimension: int) -> np.ndarray:
    return (1 + squares) ** (-(dimension + 1) / 2)


def _matern(r: np.ndarray) -> np.ndarray:
    return (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)


def _matern_spectrum(squares: np.ndarray, dimension: int) -> np.ndarray:
    return (3 + squares) ** (-(dimension + 3) / 2)


CORRELATIONS = {
    "gaussian": Correlation(_gaussian, _gaussian_spectrum, 9.0),
    "exponential": Correlation(_exponential, _exponential_spectrum, 1e4),
    "matern": Correlation(_matern, _matern_spectrum, 300.0),
}
