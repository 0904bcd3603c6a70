"""Polynomial chaos: orthonormal bases, and expansions that are fitted to samples and validated."""
