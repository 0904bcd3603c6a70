#!/usr/bin/env bash
# Install PETSc and Firedrake once, outside the checkout.
#
#   install_firedrake.sh            build what is missing
#   install_firedrake.sh --python   print the path of the build's Python
#
# THERMO_FD_ROUTE   "conda" or "apt". By default a finished build is reused, and else conda is preferred.
# THERMO_FD_HOME    where the builds are kept
# JOBS              how many compilers run at once
# PYTHON            the interpreter of the apt route. The conda route brings its own.
set -euo pipefail

FIREDRAKE_VERSION=2026.10.0
BUILD_REQUIREMENTS=(Cython pybind11 pkgconfig petsctools rtree firedrake-rtree libsupermesh)

PYTHON=${PYTHON:-python3}
JOBS=${JOBS:-$(getconf _NPROCESSORS_ONLN)}
HERE=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
CONDA=$(type -P micromamba || type -P mamba || type -P conda || true)
ROOT=${THERMO_FD_HOME:-${XDG_CACHE_HOME:-$HOME/.cache}/thermo_fd}
[[ $ROOT == /* ]] || ROOT=$PWD/$ROOT

fail() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

build_folder() {
    local tag=conda
    [[ $1 == conda ]] || tag=$("$PYTHON" -c 'import sys; print("py%d.%d" % sys.version_info[:2])' 2>/dev/null) || tag=apt
    echo "$ROOT/firedrake-$FIREDRAKE_VERSION-$tag"
}

is_finished() {
    [[ -e $(build_folder "$1")/done/check_firedrake ]]
}

default_route() {
    if is_finished conda || { [[ -n $CONDA ]] && ! is_finished apt; }; then echo conda; else echo apt; fi
}

pip_install() {
    "$PREFIX/bin/python" -m pip install --disable-pip-version-check -c "$HERE/constraints.txt" "$@"
}

# Without build isolation, which would compile an old mpi4py and take longer than all the rest.
pip_build() {
    pip_install --no-cache-dir --no-build-isolation --no-deps "$@"
}

# Firedrake's CheckpointFile needs an h5py with MPI. PyPI's has none, and conda-forge's conflicts with this PETSc.
# It only wraps HDF5, so optimising it would just take time.
build_h5py() {
    CFLAGS="-O0 -g0" HDF5_MPI=ON pip_build --no-binary h5py h5py
}

build_from_source() {
    "$PREFIX/bin/python" -m pip download --no-deps --no-build-isolation "firedrake==$FIREDRAKE_VERSION"
    tar -xzf firedrake-*.tar.gz --strip-components=1
    # The source package holds C from an older Cython, which fails against NumPy 2.4.
    find . -name '*.pyx' | while read -r module; do rm -f "${module%.pyx}.c"; done
    printf '[build_ext]\nparallel = %s\n' "$JOBS" >parallel.cfg
    CFLAGS="-O1 -g0" DIST_EXTRA_CONFIG=$PWD/parallel.cfg pip_build .
}

build_firedrake() {
    rm -rf "$BUILD/source"
    mkdir -p "$BUILD/source"
    cd "$BUILD/source"
    export CC=mpicc CXX=mpicxx
    build_h5py &
    trap wait EXIT # so that a failure here leaves no build running
    build_from_source
    wait $!
    CFLAGS="-O1 -g0" pip_install "firedrake==$FIREDRAKE_VERSION" chaospy matplotlib
}

# With the PATH that the user has, since nothing is activated later either.
check_firedrake() {
    cd "$BUILD"
    env -u PETSC_DIR PATH="$USERS_PATH" "$PREFIX/bin/python" -c '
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
    echo "[$number/$STAGES] $title"
    logged "$command"
    touch "$BUILD/done/$command"
}

ROUTE=${THERMO_FD_ROUTE:-$(default_route)}
[[ $ROUTE == conda || $ROUTE == apt ]] || fail "THERMO_FD_ROUTE is '$ROUTE'. It must be conda or apt."
BUILD=$(build_folder "$ROUTE")
PREFIX=$BUILD/venv

case ${1:-} in
    "") ;;
    --python) echo "$PREFIX/bin/python"; exit 0 ;;
    *) fail "unknown argument '$1'. The only option is --python." ;;
esac

if ! is_finished "$ROUTE"; then
    [[ $BUILD != *[[:space:]]* ]] || fail "PETSc cannot live in '$ROOT'. Set THERMO_FD_HOME to a path without spaces."
    mkdir -p "$BUILD/logs" "$BUILD/done"
    if command -v flock >/dev/null; then # macOS has none
        exec 9>"$BUILD/lock"
        flock -n 9 || { echo "Waiting for another build in $BUILD"; flock 9; }
    fi
    USERS_PATH=$PATH
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMP_NUM_THREADS=1 PYTHONNOUSERSITE=1
    unset PETSC_ARCH PYTHONPATH
    source "$HERE/route_$ROUTE.sh"
    provide_petsc
    stage $((STAGES - 1)) "Firedrake $FIREDRAKE_VERSION and h5py (3 minutes)" build_firedrake
    stage "$STAGES" "Checking the build" check_firedrake
fi
echo "Firedrake $FIREDRAKE_VERSION is ready in $BUILD"
