"""Keep LSL on this machine. By default liblsl broadcasts and multicasts.

liblsl reads its configuration once, and falls back to multicast on a `#` comment, a repeated key or an
empty value: keep the text below plain.
"""

import os
import secrets
import socket
from pathlib import Path

from closedloop.core.errors import InputError

_PORTS = 32
_QUIET = "[log]\nlevel = -3\n"
_MACHINE = """\
[ports]
IPv6 = disable
{ports}
[multicast]
ResolveScope = machine
MachineAddresses = {{127.0.0.1}}
ListenAddress = 127.0.0.1
Interfaces = {{127.0.0.1}}
[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {session}
[tuning]
MulticastMinRTT = 0.05
"""


def configure(scope: str) -> None:
    """Call before any other use of LSL. Keeps the ports and session that amplifier apps use."""
    if path := os.environ.get("LSLAPICFG"):
        if not Path(path).is_file():
            raise InputError(f"LSLAPICFG names {path}, which does not exist; LSL would fall back to multicast")
        return
    import pylsl

    pylsl.set_config_content(_QUIET + (_MACHINE.format(ports="", session="default") if scope == "machine" else ""))


def write_private_config(path: Path) -> Path:
    """A file for `LSLAPICFG` with ports and a session of its own, apart from every other stream."""
    base = _free_ports()
    ports = f"MulticastPort = {base}\nBasePort = {base + 1}\nPortRange = {_PORTS}\nAllowRandomPorts = 0"
    path.write_text(_QUIET + _MACHINE.format(ports=ports, session=f"run-{secrets.token_hex(4)}"), encoding="ascii")
    return path


def _free_ports() -> int:
    """The start of a block below the ephemeral range whose first ports nobody uses."""
    for _ in range(100):
        base = 20000 + secrets.randbelow(300) * (_PORTS + 2)
        if all(_is_free(port) for port in (base, base + 1)):
            return base
    raise InputError("no free ports for LSL between 20000 and 30200")


def _is_free(port: int) -> bool:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            return False
    return True
