#!/bin/sh
# Installs the tested torch into the given Python, as a CPU build wherever one can be had:
# the default build for Linux brings several gigabytes of CUDA. With --cpu-only, it fails instead.
set -eu
python=$1
version=$(sed -n 's/^torch==//p' "$(dirname "$0")/../constraints.txt")
pip() { "$python" -m pip install --quiet "$@"; }

"$python" -c 'import torch' 2>/dev/null && exit
pip 'pip>=23.3' # Debian 12's 23.0.1 rejects the names in PyTorch's index
# First wherever pip already looks, then at PyTorch's own site.
pip "torch==$version+cpu" 2>/dev/null && exit
pip --retries 1 --timeout 20 --index-url https://download.pytorch.org/whl/cpu "torch==$version" && exit
if [ "${2:-}" = --cpu-only ]; then
    echo "No CPU build of torch $version could be installed. Check the network." >&2
    exit 1
fi
echo "No CPU build of torch was found, so this takes the default one, which may be large." >&2
pip "torch==$version"
