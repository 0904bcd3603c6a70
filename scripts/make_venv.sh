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
"${PYTHON:-python3}" -m venv --clear .venv
site_packages "$shared_python" >"$(site_packages .venv/bin/python)/firedrake-build.pth"
.venv/bin/python -m pip install --quiet --disable-pip-version-check -c scripts/constraints.txt -e '.[dev]'
echo "$stamp" >.venv/stamp
