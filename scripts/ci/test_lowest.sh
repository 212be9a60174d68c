#!/usr/bin/env bash
# The demo and a small study, on the lowest version of each dependency that pyproject.toml allows.
set -euo pipefail
cd "$(dirname "$0")/../.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
python3 scripts/ci/lowest_versions.py >"$work/lowest.txt"
python3 -m venv "$work/venv"
"$work/venv/bin/pip" install --quiet --no-compile --constraint "$work/lowest.txt" .

export PYTHONPATH=$PWD/tests/strict # a deprecated call of ours is then an error
"$work/venv/bin/mrfseg" demo "$work/demo"
"$work/venv/bin/python" scripts/ci/small_study.py "$work/study"
