"""Single key presses, without Enter."""

import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

ReadKeys = Callable[[float], str]

# A terminal's escape sequence, or Windows's prefix and code. Neither may swallow a key that disarms.
_SPECIAL = re.compile(r"\x1b(?:\[\[?[0-9;]*|O)?[^ d\x1b]?|[\x00\xe0][^ d]?")


def plain_keys(typed: str) -> str:
    """In lower case, and without arrows, Delete and the like: they end in a letter, which is no command."""
    return _SPECIAL.sub("", typed).lower()


if sys.platform == "win32":
    import msvcrt

    @contextmanager
    def keyboard() -> Iterator[ReadKeys]:
        def read(timeout_s: float) -> str:
            deadline_s = time.monotonic() + timeout_s
            while not msvcrt.kbhit() and time.monotonic() < deadline_s:
                time.sleep(0.005)
            keys = b""
            while msvcrt.kbhit():  # all that waits, so that a prefix stays with its code
                keys += msvcrt.getch()
            return keys.decode("latin-1")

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
