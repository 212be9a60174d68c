#!/usr/bin/env bash
# Usage: check_container.sh [--no-build] [BIDS_DIR LABEL]
#
# Build the image and run both levels in it on one subject: by default, one of the demo's, after
# the demo itself. It runs under a strange uid, with a read-only root and input, no network, and
# either no HOME and no /tmp, or a HOME that is full of Python.
# The results go to $RESULTS, or a temporary folder.
set -euo pipefail
repository=$(realpath "$(dirname "$0")/..")
LARGEST_MB=1500

fail() {
    echo "error: $1" >&2
    exit 1
}

build=yes
if [[ ${1:-} == --no-build ]]; then build= && shift; fi
(($# == 0 || $# == 2)) || fail "Usage: $0 [--no-build] [BIDS_DIR LABEL]"
(($# == 0)) || [[ -d $1 ]] || fail "$1 is not a folder."
# shellcheck source=scripts/container_engine.sh
source "$repository/scripts/container_engine.sh"

results=$(realpath -m "${RESULTS:-$(mktemp -d)}")
mkdir -p "$results"
[[ -z $(ls -A "$results") ]] || fail "$results is not empty. Set RESULTS to a new folder."
chmod 755 "$results"
mkdir -m 777 "$results/demo" "$results/derivatives" "$results/tmp"

if [[ $build ]]; then
    build_image \
        --build-arg "VERSION=$(cut -d '"' -f 2 "$repository/bids_mrfseg/_version.py")" \
        --build-arg "REVISION=$(git -C "$repository" rev-parse HEAD 2>/dev/null)" \
        --build-arg "CREATED=$(date -u +%FT%TZ)" --build-arg "SOURCE=${SOURCE_URL:-}" "$repository"
fi
trap close_image EXIT
open_image
size=$(image_megabytes)
((size <= LARGEST_MB)) || fail "The image holds $size MB; the limit is $LARGEST_MB."

# What Singularity would bring in from the host. Python ends with 99 if it reads any of it.
home=$results/home
for folder in "$home/modules" "$home/.local/lib/python3.11/site-packages"; do
    mkdir -p "$folder"
    for module in sitecustomize usercustomize numpy; do
        echo 'import os; os._exit(99)' >"$folder/$module.py"
    done
done
chmod -R a+rX "$home"
no_home=(--env HOME=)
tmp=(--volume "$results/tmp:/tmp")
from_host=("${tmp[@]}" --volume "$home:/host:ro" --env HOME=/host
    --env PYTHONPATH=/host/modules --env PYTHONHOME=/host
    --env NUMBA_CACHE_DIR=/host --env NUMBA_CPU_NAME=skylake-avx512)

if (($# == 0)); then
    run_confined mrfseg "${no_home[@]}" --volume "$results/demo:/demo" -- demo /demo
    [[ -s $results/demo/derivatives/group_T1w.html ]] || fail "The demo made no group report."
    [[ -s $results/demo/derivatives/sub-04/sub-04_change.tsv ]] || fail "The demo measured no change."
    set -- "$results/demo/bids" 01
fi
label=${2#sub-}
folders=(--volume "$(realpath "$1"):/data:ro" --volume "$results/derivatives:/out")
run_confined "" "${from_host[@]}" "${folders[@]}" -- /data /out participant --participant-label "$label"
run_confined "" "${no_home[@]}" "${folders[@]}" -- /data /out group --participant-label "$label"

grep -q "^sub-$label.*[[:space:]]done[[:space:]]" "$results/derivatives/group_T1w.tsv" ||
    fail "The group table does not list sub-$label as done."
# The run copied the image's kernels to /tmp. Any that it compiled would have joined them there.
# shellcheck disable=SC2016
run_confined sh "${tmp[@]}" -- -c 'diff -rq /tmp/bids-mrfseg-cache-*/* \
    "/opt/mrfseg/kernels/$(/opt/mrfseg/cpu_targets.sh | head -n 1)" && rm -r /tmp/bids-mrfseg-cache-*' ||
    fail "Kernels were compiled at run time. Each must be called as its annotations say."
rmdir "$results/tmp" || fail "Working files were left in $results/tmp."
rm -r "$home"
echo "The image ($size MB) ran both levels. Results: $results"
