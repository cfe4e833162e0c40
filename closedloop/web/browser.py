"""Open a page in the user's browser."""

import os
import sys
import threading
import webbrowser

_LAUNCH_S = 2.0


def open_page(address: str) -> bool:
    """Whether a browser took it. With no screen none is tried, since a text browser would take over the terminal."""
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))):
        return False
    opened: list[bool] = []
    # Some browsers are waited for until they close.
    launch = threading.Thread(target=lambda: opened.append(webbrowser.open(address)), daemon=True)
    launch.start()
    launch.join(_LAUNCH_S)
    return all(opened)
