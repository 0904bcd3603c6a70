#!/usr/bin/env bash
# Give this checkout its own .venv: its own thermo_fd, on top of the shared Firedrake build.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

shared_python=$(scripts/install_firedrake.sh --python)
# The folder is in the stamp, so a copied or moved checkout does not import its old self.
stamp=$({ echo "$PWD $shared_python"; cat setup.cfg scripts/constraints.txt scripts/make_venv.sh; } | cksum)
[[ -f .venv/stamp && $(<.venv/stamp) == "$stamp" ]] && exit 0

echo "Setting up $PWD/.venv"
site_packages() { "$1" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }
"$shared_python" -m venv --clear .venv
{
    site_packages "$shared_python"
    echo 'import os; os.environ.setdefault("OMP_NUM_THREADS", "1")' # as Firedrake asks of every script
} >"$(site_packages .venv/bin/python)/firedrake-build.pth"
# The MPI that PETSc was built with: the build's own, or else the system's.
for program in mpiexec mpirun mpicc mpicxx; do
    ln -s "$(PATH=${shared_python%/*}:$PATH type -P "$program")" ".venv/bin/$program"
done
.venv/bin/python -m pip install --quiet --disable-pip-version-check -c scripts/constraints.txt -e '.[dev]'
echo "$stamp" >.venv/stamp
