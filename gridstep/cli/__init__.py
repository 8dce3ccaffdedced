"""The `gridstep` command."""

from __future__ import annotations

import os
import sys
from typing import NoReturn

INTERRUPTED = 130


def main() -> None:
    try:
        from gridstep.cli.app import run_app  # here, so that Ctrl-C during the import is quiet too

        run_app()
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        leave_at_once(INTERRUPTED)


def leave_at_once(status: int) -> NoReturn:
    """After Ctrl-C, without waiting for a compiler or a stuck step on another thread."""
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(status)
