"""The command line. Nothing heavy is imported until the arguments have been read."""

import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from bfemjax.cli.arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    arguments = parser().parse_args(argv)
    arguments.line = shlex.join(["bfemjax", *(sys.argv[1:] if argv is None else argv)])
    for stream in (sys.stdout, sys.stderr):
        # A console in a legacy code page must not fail on a column's name.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            from bfemjax.cli import commands

            getattr(commands, arguments.command)(arguments)
    except KeyboardInterrupt:
        print("bfemjax: interrupted.", file=sys.stderr, flush=True)
        # A normal exit would wait for any compilation that is under way.
        os._exit(130)
    except (ValueError, OSError, MemoryError) as error:
        named = isinstance(error, OSError) and error.filename
        message = f"{error.filename}: {error.strerror}." if named else error  # type: ignore[union-attr]
        print(f"bfemjax: error: {message}", file=sys.stderr)
        return 1
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"bfemjax: warning: {message}", file=sys.stderr)
