"""Keep LSL on this machine. By default liblsl broadcasts and multicasts.

liblsl reads its configuration once, and falls back to multicast on a `#` comment, a repeated key or an
empty value: keep the text below plain.
"""

import logging
import os
import re
import secrets
import socket
from contextlib import suppress
from pathlib import Path

from closedloop.core.errors import InputError

log = logging.getLogger("closedloop")
_LAB_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")  # in liblsl's order
_SHARED_PORTS = ("MulticastPort", "BasePort", "PortRange", "AllowRandomPorts")
_CHOICES = {
    "ports.IPv6": "disabled?|allow(ed)?|forced?",
    "multicast.ResolveScope": "machine|link|site|organization|global",
    "log.level": r"-[0-3]|\d",
}
_PEERS_AFTER_S, _ANSWER_S = 0.5, 0.45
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
_in_use: dict[str, Path] = {}
"""The lab's file, under the scope that `configure` read it for."""


def configure(scope: str) -> None:
    """Call before any other use of LSL. Keeps the ports and session that amplifier apps use."""
    if path := os.environ.get("LSLAPICFG"):
        if not Path(path).is_file():
            raise InputError(
                f"LSLAPICFG names {path}, which does not exist; LSL would fall back to multicast. "
                "Correct that variable, or unset it"
            )
        read_config(Path(path))
        return
    import pylsl

    _in_use.clear()
    if lab := lab_file():
        _in_use[scope] = lab
    pylsl.set_config_content(content_for(scope, lab))


def lab_file() -> Path | None:
    """The file that this machine's other LSL programs read."""
    for name in _LAB_FILES:
        with suppress(OSError, RuntimeError):  # a service may have no home folder
            if (path := Path(name).expanduser()).is_file() and os.access(path, os.R_OK):
                return path.absolute()
    return None


def content_for(scope: str, lab: Path | None) -> str:
    """On the network the lab's file is followed whole. On this machine only its ports and session are."""
    if scope != "machine":
        values = {"log.level": "-3"} | (read_config(lab) if lab else {})
        entries = [(*key.rpartition(".")[::2], value) for key, value in values.items()]
        return "".join(f"[{section}]\n{key} = {value}\n" for section, key, value in entries)
    values = {}
    if lab:
        try:
            values = read_config(lab)
        except InputError as error:
            log.warning("warning: %s. Streams are looked for on this machine, on LSL's default ports", error)
        else:
            log.warning(
                "warning: only the ports and session of %s are used, to look on this machine; "
                "for its KnownPeers and the rest, set eeg.scope = 'network'",
                lab,
            )
    ports = [f"{key} = {own}" for key in _SHARED_PORTS if (own := values.get(f"ports.{key}", "")).isdecimal()]
    return _QUIET + _MACHINE.format(ports="\n".join(ports), session=values.get("lab.SessionID", "default"))


def read_config(path: Path) -> dict[str, str]:
    """Its values by `section.key`. Refuses what liblsl would discard for its multicasting defaults."""
    try:
        lines = path.read_bytes().decode(errors="replace").split("\n")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; LSL would fall back to multicast") from None
    values: dict[str, str] = {}
    section = ""
    for number, line in enumerate(lines, 1):
        if line.startswith(";") or not line.strip():
            continue
        if heading := re.match(r"\[(.*?)]", line):
            section = heading[1]
            continue
        name, _, value = (part.strip() for part in line.partition("="))
        key = f"{section}.{name}"
        if problem := _problem(line, key, value, values):
            raise InputError(f"{path}, line {number}: {problem}; LSL would ignore the whole file, and multicast")
        values[key] = value
    return values


def _problem(line: str, key: str, value: str, values: dict[str, str]) -> str:
    if line.startswith("\ufeff") and not value:
        return "it begins with a byte order mark (save it as plain ASCII)"
    if line.startswith("[") or not value:
        return "it is not `key = value` (a comment begins with `;`)"
    if key in values:
        return f"{key} is given twice"
    return "" if re.fullmatch(_CHOICES.get(key, ".*"), value) else f"{key} cannot be {value!r}"


def shortest_look_s() -> float:
    """liblsl asks `KnownPeers` only once `MulticastMinRTT` has passed, so a shorter look would miss them."""
    path = os.environ.get("LSLAPICFG") or _in_use.get("network")
    try:
        values = read_config(Path(path)) if path else {}
        after_s = float(values.get("tuning.MulticastMinRTT", _PEERS_AFTER_S))
    except (InputError, ValueError):
        return _PEERS_AFTER_S + _ANSWER_S
    return after_s + _ANSWER_S if values.get("lab.KnownPeers", "").strip("{ }") else 0.0


def describe_reach() -> str:
    """For a message that no stream was found."""
    if os.environ.get("LSLAPICFG"):
        return "LSLAPICFG limits the search, in place of eeg.scope"
    if "network" in _in_use:
        return f"the search follows {_in_use['network']}"
    lab = f", which follows {_in_use['machine']}" if _in_use else ""
    return f"to look beyond this machine, set eeg.scope = 'network'{lab}"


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
    raise InputError("no free ports for LSL between 20000 and 30200; close other programs that use LSL")


def _is_free(port: int) -> bool:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            return False
    return True
