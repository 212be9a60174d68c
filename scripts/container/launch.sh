#!/bin/sh
# In the image, `bids-mrfseg` and `mrfseg` are links to this script.

# Apptainer and Singularity pass the host's variables in. Those of numba would change the kernels.
for name in $(env | sed -nE 's/^((PYTHON|NUMBA_)[A-Z0-9_]*)=.*/\1/p'); do
    unset "$name"
done

# numba keys its cache by the exact CPU, unless it is told a target that many CPUs share.
for target in $(/opt/mrfseg/cpu_targets.sh); do
    if [ -d "/opt/mrfseg/kernels/$target" ]; then
        export NUMBA_CPU_NAME="$target" NUMBA_CPU_FEATURES="" NUMBA_CACHE_DIR="/opt/mrfseg/kernels/$target"
        break
    fi
done

# -I keeps ~/.local and the current folder off the module path.
exec /opt/mrfseg/venv/bin/python -I "/opt/mrfseg/venv/bin/${0##*/}" "$@"
