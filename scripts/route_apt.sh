# The apt route: Debian's compilers and MPI, and PETSc compiled from source. Sourced by install_firedrake.sh.

PETSC_VERSION=3.26.0
APT_PACKAGES=(build-essential gfortran libopenmpi-dev openmpi-bin libopenblas-dev
    libhdf5-openmpi-dev libmumps-dev libmumps-ptscotch-dev libscalapack-openmpi-dev
    libptscotch-dev libhwloc-dev zlib1g-dev pkg-config cmake ninja-build bison flex)
STAGES=7
export PETSC_DIR=$BUILD/petsc HDF5_PKGCONFIG_NAME=hdf5-openmpi

missing_packages() {
    local wanted=("${APT_PACKAGES[@]}") package
    # Debian's own Python ships without its headers and without venv.
    "$PYTHON" -c 'import ensurepip' 2>/dev/null || wanted+=(python3-venv)
    [[ -f $("$PYTHON" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h ]] ||
        wanted+=(python3-dev)
    for package in "${wanted[@]}"; do
        [[ $(dpkg-query -W -f '${Status}' "$package" 2>/dev/null) == *"ok installed" ]] || echo "$package"
    done
}

install_packages() {
    local as_root=()
    ((EUID == 0)) || as_root=(sudo)
    "${as_root[@]}" apt-get update
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "$@"
}

make_venv() {
    "$PYTHON" -m venv --clear "$PREFIX"
    pip_install -U pip "setuptools>=77.0.3" wheel
    pip_install numpy mpi4py "${BUILD_REQUIREMENTS[@]}"
}

configure_petsc() {
    rm -rf "$BUILD/source"
    mkdir -p "$BUILD/source"
    cd "$BUILD/source"
    env -u PETSC_DIR "$PREFIX/bin/python" -m pip download --no-deps --no-build-isolation "petsc==$PETSC_VERSION"
    tar -xzf petsc-*.tar.gz --strip-components=1
    local hdf5_include hdf5_lib
    hdf5_include=$(pkg-config --cflags-only-I hdf5-openmpi | awk '{print substr($1, 3)}')
    hdf5_lib=$(pkg-config --libs-only-L hdf5-openmpi | awk '{print $1}')
    # No hypre: Debian 12's passes configure and then fails to compile. GAMG is built in.
    env -u PETSC_DIR "$PREFIX/bin/python" ./configure --prefix="$PETSC_DIR" \
        --with-debugging=0 --with-shared-libraries=1 --with-fortran-bindings=0 --with-c2html=0 \
        --with-x=0 --with-cudac=0 --with-zlib --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 \
        --with-hdf5-include="$hdf5_include" --with-hdf5-lib="$hdf5_lib -lhdf5_hl -lhdf5" \
        --with-mumps-include=/usr/include \
        --with-mumps-lib="-ldmumps -lsmumps -lzmumps -lcmumps -lmumps_common -lpord" \
        --with-scalapack-lib=-lscalapack-openmpi --with-ptscotch-include=/usr/include/scotch \
        --with-ptscotch-lib="-lptesmumps -lptscotch -lptscotcherr -lesmumps -lscotch -lscotcherr"
}

compile_petsc() {
    cd "$BUILD/source"
    env -u PETSC_DIR make MAKE_NP="$JOBS" all
    env -u PETSC_DIR make install
}

build_bindings() {
    CFLAGS="-O1 -g0" pip_build "petsc4py==$PETSC_VERSION"
}

system_packages() {
    local missing
    mapfile -t missing < <(missing_packages)
    ((${#missing[@]})) || return 0
    echo "[1/$STAGES] System packages: ${missing[*]}"
    if ((EUID != 0)); then
        command -v sudo >/dev/null || fail "ask an administrator to run: apt-get install ${missing[*]}"
        sudo -v
    fi
    logged install_packages "${missing[@]}"
}

provide_petsc() {
    [[ -n $CONDA ]] || echo "Installing micromamba, mamba or conda first would be quicker: about 5 minutes, and no root.
See https://conda-forge.org/download/. Without them PETSc is compiled from source, in 15 minutes or more."
    if ! command -v apt-get >/dev/null || ! command -v dpkg-query >/dev/null; then
        fail "this machine has no apt. Put micromamba, mamba or conda on PATH, leave THERMO_FD_ROUTE unset, and run this again."
    fi
    "$PYTHON" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail "$PYTHON is missing or older than 3.11. Set PYTHON to a newer one."
    system_packages
    stage 2 "Python environment (1 minute)" make_venv
    stage 3 "Configuring PETSc $PETSC_VERSION (2 minutes)" configure_petsc
    stage 4 "Compiling PETSc (7 minutes on two cores)" compile_petsc
    stage 5 "petsc4py (3 minutes)" build_bindings
}
