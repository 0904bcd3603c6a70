#!/usr/bin/env bash
# Build PETSc and Firedrake once, outside the checkout, from apt and PyPI.
#
#   install_firedrake.sh            build what is missing
#   install_firedrake.sh --python   print the path of the build's Python
#
# THERMO_FD_HOME moves the build, PYTHON picks the interpreter, JOBS the number of compilers.
set -euo pipefail

FIREDRAKE_VERSION=2026.10.0
PETSC_VERSION=3.26.0
APT_PACKAGES=(build-essential gfortran libopenmpi-dev openmpi-bin libopenblas-dev
    libhdf5-openmpi-dev libmumps-dev libmumps-ptscotch-dev libscalapack-openmpi-dev
    libptscotch-dev libhwloc-dev zlib1g-dev pkg-config cmake ninja-build bison flex)

PYTHON=${PYTHON:-python3}
JOBS=${JOBS:-$(getconf _NPROCESSORS_ONLN)}
HERE=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)

fail() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

command -v "$PYTHON" >/dev/null || fail "$PYTHON was not found. Install Python 3.11 or newer, or set PYTHON."
"$PYTHON" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "$PYTHON is older than 3.11. Set PYTHON to a newer one."
PYTHON_TAG=$("$PYTHON" -c 'import sys; print("py%d.%d" % sys.version_info[:2])')
ROOT=${THERMO_FD_HOME:-${XDG_CACHE_HOME:-$HOME/.cache}/thermo_fd}
[[ $ROOT == /* ]] || ROOT=$PWD/$ROOT
BUILD=$ROOT/firedrake-$FIREDRAKE_VERSION-$PYTHON_TAG
VENV=$BUILD/venv

case ${1:-} in
    "") ;;
    --python) echo "$VENV/bin/python"; exit 0 ;;
    *) fail "unknown argument '$1'. The only option is --python." ;;
esac

export PETSC_DIR=$BUILD/petsc
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMP_NUM_THREADS=1
unset PETSC_ARCH PYTHONPATH

pip_install() {
    "$VENV/bin/python" -m pip install --disable-pip-version-check -c "$HERE/constraints.txt" "$@"
}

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
    "$PYTHON" -m venv --clear "$VENV"
    pip_install -U pip "setuptools>=77.0.3" wheel
    pip_install Cython numpy pybind11 pkgconfig mpi4py petsctools rtree firedrake-rtree libsupermesh
}

configure_petsc() {
    rm -rf "$BUILD/source"
    mkdir -p "$BUILD/source"
    cd "$BUILD/source"
    env -u PETSC_DIR "$VENV/bin/python" -m pip download --no-deps --no-build-isolation "petsc==$PETSC_VERSION"
    tar -xzf petsc-*.tar.gz --strip-components=1
    local hdf5_include hdf5_lib
    hdf5_include=$(pkg-config --cflags-only-I hdf5-openmpi | awk '{print substr($1, 3)}')
    hdf5_lib=$(pkg-config --libs-only-L hdf5-openmpi | awk '{print $1}')
    # No hypre: Debian 12's passes configure and then fails to compile. GAMG is built in.
    env -u PETSC_DIR "$VENV/bin/python" ./configure --prefix="$PETSC_DIR" \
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

# With build isolation h5py compiles an old mpi4py, which takes longer than all the rest.
build_bindings() {
    export CFLAGS="-O1 -g0"
    pip_install --no-cache-dir --no-build-isolation --no-deps "petsc4py==$PETSC_VERSION" &
    local petsc4py=$! status=0
    CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi \
        pip_install --no-cache-dir --no-build-isolation --no-deps --no-binary h5py h5py || status=$?
    wait "$petsc4py"
    return "$status"
}

build_firedrake() {
    CFLAGS="-O2 -g0" CC=mpicc CXX=mpicxx \
        pip_install --no-cache-dir --no-build-isolation --no-deps "firedrake==$FIREDRAKE_VERSION"
    pip_install "firedrake==$FIREDRAKE_VERSION" chaospy matplotlib
}

check_firedrake() {
    cd "$BUILD"
    "$VENV/bin/python" -c '
import firedrake as fd, firedrake.adjoint, chaospy
area = fd.assemble(1 * fd.dx(fd.UnitSquareMesh(2, 2)))
assert abs(area - 1) < 1e-12, area'
    rm -rf "$BUILD/source"
}

# Runs a command with its output in a log, and shows the end of that log if it fails.
logged() {
    local log=$BUILD/logs/$1.log status
    set +e
    (set -e; "$@") >"$log" 2>&1
    status=$?
    set -e
    if ((status != 0)); then
        tail -n 40 "$log" >&2
        fail "that stage failed. The whole log is $log. Run this again to resume."
    fi
}

# A stamp marks each finished stage, so an interrupted build resumes where it stopped.
stage() {
    local number=$1 title=$2 command=$3
    [[ -e $BUILD/done/$command ]] && return
    echo "[$number/7] $title"
    logged "$command"
    touch "$BUILD/done/$command"
}

if ! command -v apt-get >/dev/null || ! command -v dpkg-query >/dev/null; then
    fail "this script needs apt (Debian, Ubuntu, or either under WSL). On another system, install
Firedrake $FIREDRAKE_VERSION as https://www.firedrakeproject.org/install.html describes, activate its
environment, and run 'pip install .' in this folder."
fi

mkdir -p "$BUILD/logs" "$BUILD/done"
exec 9>"$BUILD/lock"
flock -n 9 || { echo "Waiting for another build in $BUILD"; flock 9; }

mapfile -t missing < <(missing_packages)
if ((${#missing[@]})); then
    echo "[1/7] System packages: ${missing[*]}"
    if ((EUID != 0)); then
        command -v sudo >/dev/null || fail "ask an administrator to run: apt-get install ${missing[*]}"
        sudo -v
    fi
    logged install_packages "${missing[@]}"
fi
stage 2 "Python environment (1 minute)" make_venv
stage 3 "Configuring PETSc $PETSC_VERSION (2 minutes)" configure_petsc
stage 4 "Compiling PETSc (7 minutes on two cores)" compile_petsc
stage 5 "petsc4py and h5py (3 minutes)" build_bindings
stage 6 "Firedrake $FIREDRAKE_VERSION (2 minutes)" build_firedrake
stage 7 "Checking the build" check_firedrake
echo "Firedrake $FIREDRAKE_VERSION is ready in $BUILD"
