#!/bin/bash
# Runs the main job with the lowest version that setup.cfg allows of each requirement.
# torch is the tested one wherever no CPU build of the lowest can be had.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
cd "$folder"
sed -n 's/^    \([a-z0-9-]*\) >=\([0-9a-z.]*\),.*/\1==\2/p' "$checkout/setup.cfg" >lowest.txt

"${PYTHON:-python3}" -m venv env
env/bin/pip install --quiet "$(grep ^torch= lowest.txt)+cpu" 2>/dev/null ||
    "$checkout/scripts/install-torch.sh" env/bin/python --cpu-only
sed -i /^torch=/d lowest.txt
env/bin/pip install --quiet --no-compile -c lowest.txt "$checkout" pytest hypothesis
env/bin/pip list 2>/dev/null | grep -iwE "torch|$(cut -d= -f1 lowest.txt | paste -sd'|')"

cp -r "$checkout/tests" "$checkout/pyproject.toml" .
env/bin/lfibids-phantom bids --size 16 --slices 3
LFIBIDS_HOME=store env/bin/lfibids bids out participant --tractography --denoise mppca \
    --tracts bids/sourcedata/truth/*.tck --max-streamlines 3 --training-effort 0.01
env/bin/python -m pytest tests/io/inputs/test_templates.py
echo "The lowest versions work."
