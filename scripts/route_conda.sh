# The conda route: PETSc, MPI and the compilers come ready built from conda-forge. Sourced by install_firedrake.sh.

STAGES=5
export PETSC_DIR=$PREFIX HDF5_DIR=$PREFIX PATH=$PREFIX/bin:$PATH
# Those of another MPI, compiler or conda environment would be mixed into this one.
unset CC CXX FC CFLAGS CXXFLAGS CPPFLAGS FFLAGS LDFLAGS OMPI_CC OMPI_CXX OMPI_FC HDF5_PKGCONFIG_NAME

# The packages are passed by name, as only then do all three programs ignore the user's other channels.
create_environment() {
    local packages
    read -r -d '' -a packages < <(sed -n '/^dependencies:/,$s/^  - //p' "$HERE/../environment.yml") || true
    rm -rf "$PREFIX"
    "$CONDA" create --yes --prefix "$PREFIX" --override-channels --channel conda-forge "${packages[@]}"
}

# Conda's files may be hard links into its cache, so each is replaced, and not written to.
set_line() {
    local file=$1 start=$2 value=$3
    { grep -v "^$start" "$file" || true; echo "$start$value"; } >"$file.new"
    mv "$file.new" "$file"
}

# With full paths, nothing has to be activated. PyOP2 also needs the plain names, such as gcc:
# it knows a compiler by the first word of `mpicc --version`.
name_compilers() {
    local c=gcc cxx=g++ wrappers=$PREFIX/share/openmpi variables=$PREFIX/lib/petsc/conf/petscvariables
    [[ $(uname) != Darwin ]] || { c=clang cxx=clang++; }
    set_line "$wrappers/mpicc-wrapper-data.txt" compiler= "$PREFIX/bin/$c"
    set_line "$wrappers/mpicxx-wrapper-data.txt" compiler= "$PREFIX/bin/$cxx"
    set_line "$variables" "CC = " "$PREFIX/bin/mpicc"
    set_line "$variables" "CXX = " "$PREFIX/bin/mpicxx"
}

# The default search for interfaces prints errors in containers, and probing libfabric costs a second at each start.
# A cluster that needs either sets OMPI_MCA_reachable, OMPI_MCA_btl or OMPI_MCA_mtl, which take precedence.
configure_mpi() {
    local parameters=$PREFIX/etc/openmpi-mca-params.conf
    set_line "$parameters" "reachable = " weighted
    set_line "$parameters" "btl = " ^ofi,usnic
    set_line "$parameters" "mtl = " ^ofi
    name_compilers
}

build_requirements() {
    pip_install "${BUILD_REQUIREMENTS[@]}"
}

provide_petsc() {
    [[ -n $CONDA || -e $BUILD/done/create_environment ]] ||
        fail "THERMO_FD_ROUTE is conda, but none of micromamba, mamba and conda is on PATH."
    stage 1 "PETSc, MPI and compilers from conda-forge (1 minute)" create_environment
    stage 2 "Configuring MPI" configure_mpi
    stage 3 "What Firedrake is built with (1 minute)" build_requirements
}
