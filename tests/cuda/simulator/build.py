"""Compiling C and C++ into libraries, which are kept between runs."""

import hashlib
import os
import subprocess
from pathlib import Path

HERE = Path(__file__).parent
BUILD = HERE.parents[2] / "build" / "simulator"

_FLAGS = (
    *("-w", "-shared", "-fPIC", "-march=native", "-fno-math-errno"),
    "-ffp-contract=off",  # fuse only what the PTX fuses
    "-fwrapv",  # integers wrap around on a GPU
    "-fno-strict-aliasing",
    "-fcf-protection=none",  # it would forbid switching stacks
)
_OWN_CODE = "".join(
    (HERE / name).read_text() for name in ("machine.h", "ptx.h", "ptx.py", "instructions.py")
)


def library_of(text, compiler, to_source=str):
    """Return the path of the library that is compiled from ``to_source(text)``."""
    digest = hashlib.sha256(repr((text, compiler, _FLAGS, _OWN_CODE)).encode()).hexdigest()
    path = BUILD / f"{digest[:20]}.so"
    if not path.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")  # another process may build the same
        command = [*compiler, *_FLAGS, f"-I{HERE}", "-", "-lm", "-o", draft]
        subprocess.run(command, input=to_source(text), text=True, check=True)
        draft.replace(path)
    return str(path)
