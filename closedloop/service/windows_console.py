"""Time to stop in order when Windows closes the terminal's window.

Windows ends the process as soon as the handler of that event returns, and Python's own returns at once.
"""

import ctypes
import sys
import threading
import time

_CLOSE, _LOGOFF, _SHUTDOWN = 2, 5, 6
_HOLD_S = 20.0  # Windows itself allows 5 s, or 20 s to a service
_handlers: list[object] = []  # Windows holds only their addresses


def stop_when_window_closes(stop: threading.Event) -> None:
    """On other systems it does nothing: there, a terminal that closes sends SIGHUP."""

    def handle(event: int) -> bool:
        if event not in (_CLOSE, _LOGOFF, _SHUTDOWN):
            return False  # Ctrl-C and Ctrl-Break go on to Python's handler
        stop.set()
        time.sleep(_HOLD_S)  # on a thread of its own, which ends with the process
        return True

    if sys.platform == "win32":
        _handlers.append(ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(handle))
        if not ctypes.windll.kernel32.SetConsoleCtrlHandler(_handlers[-1], True):
            raise ctypes.WinError()
