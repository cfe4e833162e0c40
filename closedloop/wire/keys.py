"""CURVE keys. Each holder has a folder; the rig's also has the server's secret and the list of allowed keys."""

import os
import re
import shutil
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import zmq

from closedloop.core.errors import InputError
from closedloop.core.paths import user_path

if TYPE_CHECKING:
    from zmq.auth import Authenticator

RIG = "rig"
_STOP_ENDPOINT = "inproc://closedloop.authenticator"


def make_keys(folder: Path, names: Sequence[str]) -> list[Path]:
    """The rig's folder, unless it is there, and one for each name. Returns those that are new."""
    rig = folder / RIG
    for name in names:
        if not re.fullmatch(r"[\w-]+", name) or name.lower() == RIG:
            raise InputError(f"{name!r} cannot name a key; use letters, digits and hyphens, and not {RIG!r}")
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists, and keys are never overwritten")
    new = [folder / name for name in dict.fromkeys([RIG] * (not rig.exists()) + list(names))]
    for own in new:
        own.mkdir(mode=0o700, parents=True)
        if own == rig:
            (rig / "allowed").mkdir()
            _make_pair(rig, "server")
        else:
            shutil.copy(rig / "server.key", own)
        _make_pair(own, "client")
        shutil.copy(own / "client.key", rig / "allowed" / f"{own.name}.key")
    return new


def _make_pair(folder: Path, name: str) -> None:
    from zmq.auth import create_certificates

    Path(create_certificates(folder, name)[1]).chmod(0o600)


def as_server(socket: zmq.Socket[Any], keys: str) -> None:
    socket.curve_publickey, socket.curve_secretkey = _read(keys, "server.key_secret")
    socket.curve_server = True
    socket.zap_domain = b"closedloop"
    socket.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)  # with no authenticator, nobody gets in


def as_client(socket: zmq.Socket[Any], keys: str) -> None:
    socket.curve_publickey, socket.curve_secretkey = _read(keys, "client.key_secret")
    socket.curve_serverkey = _read(keys, "server.key")[0]


class _Allowed:
    """Reads the list at each connection, so that deleting a key takes effect at once."""

    def __init__(self, keys: str) -> None:
        self._folder = user_path(keys) / "allowed"

    def callback(self, domain: str, key: bytes) -> bool:
        for path in self._folder.glob("*.key"):
            try:
                if _read(self._folder, path.name)[0] == key:
                    return True
            except InputError:
                continue
        return False


@contextmanager
def admitting(context: zmq.Context[Any], keys: str) -> Iterator[None]:
    """While it lasts, this context's servers admit the listed keys. With no `keys`, it does nothing."""
    if not keys:
        yield
        return
    from zmq.auth import Authenticator

    plain: zmq.Context[zmq.Socket[bytes]] = zmq.Context.shadow(context.underlying)
    authenticator = Authenticator(plain)
    authenticator.configure_curve_callback("closedloop", _Allowed(keys))
    authenticator.start()
    with plain.socket(zmq.PAIR) as stop, plain.socket(zmq.PAIR) as stopped:
        stop.bind(_STOP_ENDPOINT)
        stopped.connect(_STOP_ENDPOINT)
        thread = threading.Thread(target=_authenticate, args=(authenticator, stopped), daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.send(b"")
            thread.join()
            authenticator.stop()


def _authenticate(authenticator: "Authenticator", stopped: zmq.Socket[bytes]) -> None:
    """In place of pyzmq's own thread, which waits on its sockets through the default event loop.

    On Windows that loop cannot watch a socket without tornado, so the thread dies and nobody is admitted.
    """
    import asyncio

    poller = zmq.Poller()
    for socket in (authenticator.zap_socket, stopped):
        poller.register(socket, zmq.POLLIN)
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        while stopped not in dict(poller.poll()):
            runner.run(authenticator.handle_zap_message(authenticator.zap_socket.recv_multipart()))


def _read(folder: str | os.PathLike[str], name: str) -> tuple[bytes, bytes]:
    from zmq.auth import load_certificate

    path = user_path(folder) / name
    try:
        public, secret = load_certificate(path)
    except (OSError, ValueError, IndexError):  # the last is for a line that was cut short
        raise InputError(f"cannot read the key {path}; `closedloop keys` makes the folders") from None
    if len(public) != 40 or (name.endswith("secret") and len(secret or b"") != 40):
        raise InputError(f"the key {path} is damaged")
    return public, secret or b""
