# PETSc, MPI and the compilers, ready built. scripts/install_firedrake.sh builds Firedrake on top of them.
# A package that scripts/constraints.txt pins has the same version here, or pip would replace it.
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - petsc=3.26.0=real*
  - petsc4py=3.26.0
  - openmpi=5
  - mpi4py=4.1.2
  - numpy=2.4.6
  - scipy=1.17.1
  - pip
  - setuptools
  - wheel
  - pkg-config
  - c-compiler
  - cxx-compiler
  - fortran-compiler
  - cmake
  - ninja
