"""Ctrl-C during a study."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def remembering_interrupts() -> Iterator[Callable[[], None]]:
    """CasADi can swallow a `KeyboardInterrupt`, or turn it into another error. This raises it again when the body
    ends, and whenever the body calls what is yielded.
    """
    pressed = threading.Event()

    def check() -> None:
        if pressed.is_set():
            raise KeyboardInterrupt

    def handle(*_: object) -> None:
        pressed.set()
        check()

    is_main = threading.current_thread() is threading.main_thread()
    usual = signal.getsignal(signal.SIGINT)
    if takes_over := is_main and usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, handle)
    try:
        yield check
    finally:
        if takes_over:
            signal.signal(signal.SIGINT, usual)
        check()
