#!/usr/bin/env bash
# The static checks, in the environment that test.sh makes, or in a new one. All run, even if one fails.
set -euo pipefail
cd "$(dirname "$0")/../.."

venv=${VENV:-.venv}
[[ -d $venv ]] || python3 -m venv "$venv"
# Only the tools are added to a complete environment, because tests may be running in it.
if [[ -x $venv/bin/bosh ]]; then
    python3 -c 'import tomllib
with open("pyproject.toml", "rb") as file:
    print(*tomllib.load(file)["project"]["optional-dependencies"]["lint"], sep="\n")' |
        "$venv/bin/pip" install --quiet --requirement /dev/stdin
else
    "$venv/bin/pip" install --quiet --editable ".[test,lint]"
fi

status=0
check() {
    echo "-- $*"
    "$venv/bin/$1" "${@:2}" || status=1
}
check ruff check .
check ruff format --check .
check mypy
check lint-imports
check hadolint Dockerfile
check shellcheck .ci/run scripts/*.sh scripts/*/*.sh
check bosh validate boutiques.json
exit "$status"
