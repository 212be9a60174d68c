#!/usr/bin/env bash
# The README's test command, word for word.
cd "$(dirname "$0")/../.." || exit

python3 -m venv .venv && .venv/bin/pip install -e ".[test]" && .venv/bin/pytest
