#!/usr/bin/env bash
# Run Windows' Python under Wine, with these arguments. The first run installs it.
set -euo pipefail
source "$(dirname "$0")/install.sh"

home=$PWD/.venv-windows
debian_packages wine wine64 binutils-mingw-w64-x86-64
foreign_python "$home" win-64 x86_64-pc-windows-msvc Lib/site-packages '.[all]' --group test

# rustworkx and Polars take random bytes from a library that Wine 8 lacks. This one only forwards.
library=$home/python/bcryptprimitives
if [ ! -f "$library.dll" ]; then
    printf 'EXPORTS\nProcessPrng = advapi32.SystemFunction036\n' >"$library.def"
    x86_64-w64-mingw32-ld --shared --entry 0 --output "$library.dll" "$library.def"
fi

export WINEPREFIX=$home/wine WINEDEBUG=-all
export WINEDLLOVERRIDES="ucrtbase=n,b" # Wine's own C library lacks functions that NumPy calls
export WINEPATH="Z:$home/python/Library/bin"
export PYTHONPATH="Z:$PWD" NUMBA_CACHE_DIR="Z:$home/kernels"
export GPUWEDGE_EMULATOR=wine

# Python under Wine cannot use a terminal or a file as its streams, but it can use pipes.
true | wine "$home/python/python.exe" "$@" 2>&1 | cat
