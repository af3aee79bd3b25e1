#!/bin/sh
# Installs lfibids into a bare Debian 12, for the Dockerfile and the Singularity recipe alike.
# LFIBIDS_TEMPLATES lists the templates to fetch; set it empty to build with no TemplateFlow.
set -eu
source=$(cd "$(dirname "$0")/.." && pwd)
prefix=/opt/lfibids
templates=${LFIBIDS_TEMPLATES-MNI152NLin2009cAsym:res-1 MNI152NLin2009cAsym:res-2}
export DEBIAN_FRONTEND=noninteractive PIP_NO_CACHE_DIR=1 PATH="$prefix/bin:$PATH"

apt-get update -qq
apt-get install -y -qq --no-install-recommends ca-certificates python3 python3-venv
rm -rf /var/lib/apt/lists/*

python3 -m venv "$prefix"
"$source/scripts/install-torch.sh" "$prefix/bin/python" --cpu-only
pip install --quiet -c "$source/constraints.txt" "$source"
cd /

mkdir -p /opt/templateflow
for template in $templates; do
    TEMPLATEFLOW_HOME=/opt/templateflow python -c \
        'import sys, lfibids.io.inputs.templates as t; t.find_template(sys.argv[1])' "$template"
done
# For registering an atlas to a scan that comes without a transform.
case $templates in *MNI152NLin2009cAsym*)
    TEMPLATEFLOW_HOME=/opt/templateflow python -c \
        'import lfibids.io.inputs.templates as t; t.find_white_matter("MNI152NLin2009cAsym")'
esac

# Numba knows a source file by its time, of which an image keeps only whole seconds.
find "$prefix"/lib/python3*/site-packages/lfibids -name '*.py' -exec touch -d @1700000000 {} +
python -m compileall -q "$prefix"/lib/python3*/site-packages/lfibids
export NUMBA_CACHE_DIR=$prefix/compiled
if grep -qw avx2 /proc/cpuinfo; then export NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=; fi
trial=$(mktemp -d)
lfibids-phantom "$trial/bids" --size 16 --slices 1
lfibids "$trial/bids" "$trial/out" participant --save-odf
rm -rf "$trial"

chmod -R a+rX "$prefix" /opt/templateflow
