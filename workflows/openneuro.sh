#!/bin/bash
# Fits one subject of an OpenNeuro dataset, fetching only that subject's diffusion files.
#
#     openneuro.sh ds006182 20188 results [lfibids options]
#
# The first argument is an accession number, or the address of any DataLad dataset. Needs DataLad
# and git-annex. ds006182 is QSIPrep's output; a raw dataset should be preprocessed first.
set -euo pipefail
source=$1 subject=${2#sub-} output=$3
shift 3
if [[ $source =~ ^ds[0-9]{6}$ ]]; then source=https://github.com/OpenNeuroDatasets/$source.git; fi
clone=$(basename "$source" .git)

[ -d "$clone" ] || datalad clone "$source" "$clone"
shopt -s nullglob
datalad get -d "$clone" "$clone"/*.json "$clone"/*dwi.bv* "$clone/sub-$subject"/{,ses-*/}dw[i]
lfibids "$clone" "$output" participant --participant-label "$subject" "$@"
