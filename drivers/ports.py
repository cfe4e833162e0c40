"""Serial ports."""

import sys
from collections.abc import Sequence

import serial

if sys.platform == "win32":
    PORT_ERRORS = (OSError,)
else:
    import termios

    PORT_ERRORS = (OSError, termios.error)


def make_port(name: str, baud: int, *, low: Sequence[str], timeout_s: float = 0.0) -> serial.Serial:
    """8N1, not opened yet. The modem lines in `low` are set low as it opens, where pyserial would raise them."""
    port = serial.Serial(baudrate=baud, timeout=timeout_s, write_timeout=0.05, exclusive=True)
    port.port = name
    for line in low:
        setattr(port, line, False)
    return port
