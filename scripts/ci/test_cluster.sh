#!/usr/bin/env bash
# The tests that need Slurm, in the environment that test.sh makes. Needs root.
set -euo pipefail
cd "$(dirname "$0")/../.."

bash scripts/loopback_slurm.sh "${VENV:-.venv}/bin/pytest" --numprocesses=0 tests/cluster "$@"
