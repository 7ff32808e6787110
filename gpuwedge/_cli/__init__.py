"""The command line: results on standard output, and all else on standard error."""

import os
import sys
import warnings
from collections.abc import Sequence

from gpuwedge._cli.arguments import parser
from gpuwedge._config import show_config
from gpuwedge._core.messages import printable


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 0, or 2 for bad input, or 130 after Ctrl-C."""
    options = parser().parse_args(arguments)
    options.words, warned = sys.argv[1:] if arguments is None else list(arguments), []

    def show_warning(message: object, *_: object) -> None:
        warned.append(str(message))
        print(f"gpuwedge: warning: {printable(str(message))}", file=sys.stderr)

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may not fit the terminal
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = show_warning  # type: ignore[assignment]
            if options.command == "info":
                show_config()
            else:
                from gpuwedge._cli.command import run_command

                run_command(options, warned)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, TypeError, OSError, ImportError, RuntimeError, MemoryError) as error:
        print(f"gpuwedge: error: {printable(str(error)) or 'out of memory'}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("gpuwedge: interrupted", file=sys.stderr)
        return 130
    return 0
