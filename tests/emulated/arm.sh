#!/usr/bin/env bash
# Run Arm Linux's Python under QEMU, with these arguments. The first run installs it.
set -euo pipefail
source "$(dirname "$0")/install.sh"

home=$PWD/.venv-arm
debian_packages qemu-user-static libc6-arm64-cross
foreign_python "$home" linux-aarch64 aarch64-manylinux_2_28 lib/python3.11/site-packages \
    '.[formula]' hypothesis pandas pytest pytest-timeout pytest-xdist

export PYTHONPATH=$PWD NUMBA_CACHE_DIR=$home/kernels
export GPUWEDGE_EMULATOR=qemu

qemu-aarch64-static -cpu neoverse-n1 -L /usr/aarch64-linux-gnu "$home/python/bin/python3.11" "$@"
