#!/bin/bash
#SBATCH --job-name=lfibids
#SBATCH --cpus-per-task=2
#SBATCH --mem=6G
#SBATCH --time=02:00:00
#
# One subject for each array task. For 100 subjects:
#
#     sbatch --array=0-99 slurm-array.sbatch BIDS_DIR OUTPUT_DIR [lfibids options]
#
# Set LFIBIDS_IMAGE to a Singularity image to run that, in place of the lfibids on the PATH.
# The tasks share OUTPUT_DIR/networks: if anything needs training, the first does it for all.
set -euo pipefail
mkdir -p "$2"
bids=$(realpath "$1") output=$(realpath "$2")
shift 2

lfibids=(lfibids)
if [ -n "${LFIBIDS_IMAGE:-}" ]; then
    lfibids=(singularity run --cleanenv --bind "$bids:$bids:ro" --bind "$output")
    if [ -n "${TEMPLATEFLOW_HOME:-}" ]; then
        lfibids+=(--bind "$TEMPLATEFLOW_HOME" --env "TEMPLATEFLOW_HOME=$TEMPLATEFLOW_HOME")
    fi
    lfibids+=("$LFIBIDS_IMAGE")
fi

# lfibids knows every layout, and fails if there is no subject at all.
labels=$("${lfibids[@]}" "$bids" "$output" participant "$@" --list-participants)
mapfile -t subjects <<<"$labels"
if ((SLURM_ARRAY_TASK_ID >= ${#subjects[@]})); then
    echo "$bids has only ${#subjects[@]} subjects; task $SLURM_ARRAY_TASK_ID has none to fit."
    exit
fi

# --cleanenv hides Slurm's variables, so the limits are passed on by hand.
exec "${lfibids[@]}" "$bids" "$output" participant \
    --nprocs "${SLURM_CPUS_PER_TASK:-1}" ${SLURM_MEM_PER_NODE:+--mem "$SLURM_MEM_PER_NODE"} \
    --model-dir "$output/networks" "$@" --participant-label "${subjects[SLURM_ARRAY_TASK_ID]}"
