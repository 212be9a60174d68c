#!/usr/bin/env bash
# Usage: install.sh PACKAGE...
# Install those of the Debian packages that are missing. Needs root.
set -euo pipefail

missing=()
for package in "$@"; do
    status=$(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null || true)
    [[ $status == installed ]] || missing+=("$package")
done

if ((${#missing[@]})); then
    export DEBIAN_FRONTEND=noninteractive
    patient=(-o Acquire::Retries=3 -o DPkg::Lock::Timeout=120)
    apt-get "${patient[@]}" -qq update
    apt-get "${patient[@]}" -qq install --yes --no-install-recommends "${missing[@]}"
fi
