"""ZeroMQ endpoints, which must be on loopback unless keys guard them."""

import ipaddress
import re

from closedloop.core.errors import InputError


def check_endpoint(endpoint: str, *, keys: bool = False) -> str:
    match = re.fullmatch(r"tcp://([^:]+):(\d{1,5}|\*)", endpoint)
    if not match or (match[2] != "*" and not 0 < int(match[2]) < 65536):
        raise InputError(f"{endpoint!r} is not an endpoint such as tcp://127.0.0.1:5870")
    host = "127.0.0.1" if match[1] == "localhost" else match[1]
    try:
        local = ipaddress.ip_address(host).is_loopback
    except ValueError:
        local = False
    if not local and not keys:
        raise InputError(
            f"{endpoint} is not on loopback, and anyone who reached it could arm the coil; see `closedloop keys`"
        )
    return f"tcp://{host}:{match[2]}"
