"""Convolution on a grid with an even kernel, by hartley.c. That takes a third of the time of SciPy's FFT."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import fft

from thermo_fd.arrays.compiler import kernel_library
from thermo_fd.arrays.native import call_with

# The numbers in one entry of the transform's working memory.
_WIDTH = 16


class EvenConvolution:
    """From an array of the shape `window` to the part `inside` of its cyclic convolution with `kernel`.

    The kernel's lengths have no prime factor above 5, and its centre is its first entry.
    """

    def __init__(self, kernel: np.ndarray, window: Sequence[int], inside: Sequence[slice]) -> None:
        source = Path(__file__).with_name("hartley.c").read_text("utf-8")
        self._hartley = kernel_library(source, lambda: source).hartley
        self._spectrum = fft.fftn(kernel).real.ravel() / kernel.size
        self._work, self._buffers = np.empty(2 * _WIDTH * max(kernel.shape)), np.empty((2, kernel.size))
        # Each pass takes the first axis, and puts it last.
        self._passes, shape = [], list(window)
        for length, kept in zip(kernel.shape * 2, [*map(slice, [0] * kernel.ndim, kernel.shape), *inside], strict=True):
            sizes = np.array([shape[0], math.prod(shape[1:]), length, kept.start, kept.stop - kept.start])
            self._passes.append((sizes, np.exp(2j * np.pi * np.arange(length) / length)))
            shape = [*shape[1:], kept.stop - kept.start]
        self._size = math.prod(shape)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The result is flat, and valid until the next call."""
        values = np.ascontiguousarray(values)
        for number, tables in enumerate(self._passes, 1):
            call_with(self._hartley, *tables, self._work, values, result := self._buffers[number % 2])
            values = np.multiply(result, self._spectrum, out=result) if 2 * number == len(self._passes) else result
        return values[: self._size]
