#!/usr/bin/env bash
# Run the tests with each dependency at its lower bound in setup.cfg. Arguments go to pytest.
#
# The old versions go into a scratch folder that comes first on PYTHONPATH, so .venv stays as it is.
# Tests that start a process of their own set PYTHONPATH themselves, and so use the versions in .venv.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

python=${VENV:-.venv}/bin/python
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# What is installed at its bound already, such as Firedrake, is not installed again.
"$python" - >"$scratch/oldest.txt" <<'PYTHON'
import configparser
from importlib.metadata import version

from packaging.requirements import Requirement
from packaging.version import Version

setup = configparser.ConfigParser()
setup.read("setup.cfg")
for line in (setup["options"]["install_requires"] + setup["options.extras_require"]["dev"]).split():
    requirement = Requirement(line)
    (oldest,) = (bound.version for bound in requirement.specifier if bound.operator == ">=")
    if Version(version(requirement.name)) != Version(oldest):
        print(f"{requirement.name}=={oldest}")
PYTHON

cat "$scratch/oldest.txt"
"$python" -m pip install --quiet --disable-pip-version-check --no-deps --target "$scratch/site" -r "$scratch/oldest.txt"
PYTHONPATH=$scratch/site:$PWD "$python" -m pytest "$@"
