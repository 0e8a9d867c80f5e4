#!/bin/sh
# Installs this package and its peers into an environment of their own.
# Usage: sh benchmarks/peers/install.sh [FOLDER]
set -eu
root=$(cd "$(dirname "$0")/../.." && pwd)
folder=${1:-$root/.venv-peers}

python3 -m venv "$folder"
# For pocoMC. The CPU build is enough: set PIP_EXTRA_INDEX_URL to PyTorch's CPU index to get it.
"$folder/bin/pip" install torch==2.13.0
"$folder/bin/pip" install -e "$root[peers]"
# tinyDA pins NumPy below 2 but runs on 2. The extra has what it imports.
"$folder/bin/pip" install --no-deps tinyda==0.9.21

echo "From $root, run: $folder/bin/python -m benchmarks.peers"
