#!/bin/sh
# Installs the tested torch into the given Python, as a CPU build wherever one can be had:
# the default build for Linux brings several gigabytes of CUDA.
set -eu
python=$1
version=$(sed -n 's/^torch==//p' "$(dirname "$0")/../constraints.txt")
pip() { "$python" -m pip install --quiet "$@"; }

"$python" -c 'import torch' 2>/dev/null && exit
# First wherever pip already looks, then at PyTorch's own site.
pip "torch==$version+cpu" 2>/dev/null ||
    pip --retries 1 --timeout 20 --index-url https://download.pytorch.org/whl/cpu "torch==$version" ||
    pip "torch==$version"
