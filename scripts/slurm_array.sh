#!/usr/bin/env bash
# Usage: slurm_array.sh BIDS_DIR OUTPUT_DIR [OPTION...]
#
# Submit a data set to Slurm: a job array for the participant level, then the group level.
# Run it on a login node, not with sbatch. The options go to bids-mrfseg, those of the statistics
# at the group level alone. Running it again redoes only the scans that failed or were not reached.
#
# Copy this file and edit the settings, or give them as environment variables. sbatch itself reads
# SBATCH_ACCOUNT, SBATCH_PARTITION and SBATCH_QOS.
set -euo pipefail

: "${MRFSEG_IMAGE:=}"          # a .sif file; without one, the bids-mrfseg on PATH is run
: "${SUBJECTS_PER_TASK:=20}"   # raised if there would be more than MAX_TASKS
: "${MAX_TASKS:=1000}"         # Slurm's default MaxArraySize allows no more
: "${TASKS_AT_ONCE:=200}"
: "${CPUS:=1}"
: "${MEMORY_GB:=3}"            # a whole number
: "${MINUTES_PER_SUBJECT:=3}"  # for one 1 mm scan each; multiply by the scans of a subject
: "${GROUP_MINUTES:=60}"
: "${GROUP_MEMORY_GB:=4}"

fail() {
    echo "error: $2" >&2
    exit "$1"
}
quoted() { printf '%q ' "$@"; }

(($# >= 2)) || fail 64 "Usage: $0 BIDS_DIR OUTPUT_DIR [OPTION...]"
[[ -d $1 ]] || fail 66 "$1 is not a folder. Check the path."
bids_dir=$(realpath -- "$1")
output_dir=$(realpath -m -- "$2")
for name in SUBJECTS_PER_TASK MAX_TASKS TASKS_AT_ONCE CPUS MEMORY_GB MINUTES_PER_SUBJECT \
    GROUP_MINUTES GROUP_MEMORY_GB; do
    [[ ${!name} =~ ^[1-9][0-9]*$ ]] || fail 64 "$name is '${!name}'. Give a whole number above 0."
done
for option in "${@:3}"; do
    case ${option%%=*} in --participant[-_]label | --use-plugin | --dry-run)
        fail 64 "$option cannot be used with a job array. Give it to bids-mrfseg itself." ;;
    esac
done

subjects=()
for folder in "$bids_dir"/sub-*/; do
    folder=${folder%/}
    if [[ -d $folder ]]; then subjects+=("${folder##*/}"); fi
done
count=${#subjects[@]}
((count)) || fail 18 "$bids_dir has no sub-* folders. Give the top of a BIDS data set."
least=$(((count + MAX_TASKS - 1) / MAX_TASKS))
per_task=$((least > SUBJECTS_PER_TASK ? least : SUBJECTS_PER_TASK))
tasks=$(((count + per_task - 1) / per_task))

if [[ $MRFSEG_IMAGE ]]; then
    [[ -e $MRFSEG_IMAGE ]] || fail 66 "$MRFSEG_IMAGE does not exist. Check MRFSEG_IMAGE."
    engine=$(command -v apptainer || command -v singularity) ||
        fail 64 "There is no apptainer or singularity on PATH. Load its module first."
    runner=("$engine" run --cleanenv --bind "$bids_dir:$bids_dir:ro" --bind "$output_dir"
        "$(realpath -- "$MRFSEG_IMAGE")")
else
    program=$(command -v bids-mrfseg) ||
        fail 64 "There is no bids-mrfseg on PATH. Activate its environment, or set MRFSEG_IMAGE."
    runner=("$program")
fi
[[ $MRFSEG_IMAGE ]] && mkdir -p "$output_dir"

# The program's help says which options the participant level would refuse.
group_only=$("${runner[@]}" --help |
    sed -n '/^[^ ].*group level.*:$/,/^$/p' | grep '^  -' | sed 's/^  //; s/  .*//' | tr ',\n' '  ') ||
    true # 0.1.0 has none, and a program that cannot run is reported below
options='' statistics='' is_statistical=''
for word in "${@:3}"; do
    if [[ ${word%%=*} =~ ^--?[a-zA-Z][a-zA-Z0-9_-]*$ ]]; then
        [[ " $group_only " == *" ${word%%=*} "* ]] && is_statistical=yes || is_statistical=
    fi
    if [[ $is_statistical ]]; then statistics+=$(quoted "$word"); else options+=$(quoted "$word"); fi
done

# The command for a level. --cleanenv hides Slurm's variables, so the limits are spelt out.
level() {
    quoted "${runner[@]}" "$bids_dir" "$output_dir" "$1" --nprocs "$CPUS" --mem-gb "$2"
    echo "$options"
}

# A mistake in the options or the folders shows here, once, and not in every task. The first
# subject may be bad data, or have no T1w; that is for its task to report.
try() {
    local status=0 message
    message=$(bash -c "$1 --dry-run --participant-label \"\$0\"" "${subjects[0]}" 2>&1) ||
        status=$?
    case $status in 0 | 16 | 18 | 65 | 66) ;; *) fail "$status" "${message#error: }" ;; esac
}
try "$(level participant "$MEMORY_GB")"
group_command=$(level group "$GROUP_MEMORY_GB")
if [[ $statistics ]]; then
    try "$group_command $statistics"
    # A formula that the scans cannot bear must not hold back the table, but the job still fails.
    group_command="$group_command $statistics || { status=\$?; $group_command; exit \$status; }"
else
    group_command="exec $group_command"
fi

# The list is fixed now, so that subjects added while the array waits do not shift the batches.
logs=$output_dir/logs/slurm
mkdir -p "$logs"
batches=$(mktemp "$logs/batches-XXXXXX.txt")
printf '%s\0' "${subjects[@]}" | xargs -0 -n "$per_task" >"$batches"

array=$(
    sbatch --parsable --job-name=mrfseg --array="1-$tasks%$TASKS_AT_ONCE" \
        --cpus-per-task="$CPUS" --mem="${MEMORY_GB}G" --time=$((5 + per_task * MINUTES_PER_SUBJECT)) \
        --output="${logs//%/%%}/%A_%a.out" <<END
#!/bin/bash
read -ra labels < <(sed -n "\${SLURM_ARRAY_TASK_ID}p" $(quoted "$batches"))
exec $(level participant "$MEMORY_GB") --participant-label "\${labels[@]}"
END
)
array=${array%%;*}

# afterany, because one bad scan must not hold back the table: it is listed there as failed.
group=$(
    sbatch --parsable --job-name=mrfseg-group --dependency="afterany:$array" \
        --cpus-per-task="$CPUS" --mem="${GROUP_MEMORY_GB}G" --time="$GROUP_MINUTES" \
        --output="${logs//%/%%}/%j_group.out" <<END
#!/bin/bash
$group_command
END
)

echo "Submitted array $array ($count subjects, $tasks tasks) and group job ${group%%;*}."
echo "When they have ended, $output_dir/group_T1w.tsv gives the status of each scan."
