"""Linear solves: banded ones in C, and the rest in PETSc."""
