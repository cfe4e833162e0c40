"""Single key presses, without Enter."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

ReadKeys = Callable[[float], str]

if sys.platform == "win32":
    import msvcrt

    @contextmanager
    def keyboard() -> Iterator[ReadKeys]:
        def read(timeout_s: float) -> str:
            deadline_s = time.monotonic() + timeout_s
            while not msvcrt.kbhit() and time.monotonic() < deadline_s:
                time.sleep(0.005)
            return msvcrt.getwch() if msvcrt.kbhit() else ""

        yield read

else:
    import select
    import termios
    import tty

    @contextmanager
    def keyboard() -> Iterator[ReadKeys]:
        """Gives a function that waits up to a time for keys."""

        def read(timeout_s: float) -> str:
            if not select.select([0], [], [], timeout_s)[0]:
                return ""
            keys = os.read(0, 64).decode(errors="ignore")
            time.sleep(0 if keys else timeout_s)  # a closed terminal is always readable
            return keys

        saved = termios.tcgetattr(0)
        tty.setcbreak(0)
        try:
            yield read
        finally:
            termios.tcsetattr(0, termios.TCSADRAIN, saved)
