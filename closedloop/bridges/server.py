"""The socket loop. It sends nothing, but for NeurOne's request to join when that is asked for."""

import gc
import ipaddress
import logging
import math
import socket
import threading

from pylsl import local_clock

from closedloop.bridges.neurone import JOIN
from closedloop.bridges.outlets import Outlets
from closedloop.bridges.packets import Decoder
from closedloop.bridges.relay import Relay
from closedloop.core.errors import InputError
from closedloop.scheduling import DAEMON, take_priority
from closedloop.sources.bridged import Counts

log = logging.getLogger("closedloop")
LOOPBACK = "127.0.0.1"
_LARGEST = 65_535
_QUEUE_BYTES = 8 * 2**20  # seconds of packets, where the system allows it
_WAIT_S, _CHORES_S, _SAY_S = 0.1, 0.5, 5.0
_JOINS = 10


def host_address(text: str, option: str, *, any_allowed: bool = False) -> str:
    """One host's IPv4 address. A name would need a look-up, and a group would reach others."""
    try:
        address = ipaddress.IPv4Address(text)
    except ValueError:
        raise InputError(f"{option}: {text!r} is not an IPv4 address such as 192.0.2.7") from None
    if address.is_multicast or address.is_reserved or (address.is_unspecified and not any_allowed):
        raise InputError(f"{option}: {text} is not the address of one host")
    return str(address)


def listen(address: str, port: int) -> socket.socket:
    udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        udp.bind((address, port))
    except OSError as error:
        udp.close()
        raise InputError(
            f"cannot listen on UDP {address}:{port}: {error.strerror}. "
            "The address must be this computer's, and no other program may use the port"
        ) from None
    for size in (_QUEUE_BYTES, _QUEUE_BYTES // 8):
        try:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)
            break
        except OSError:
            continue  # macOS refuses what Linux only caps
    udp.settimeout(_WAIT_S)
    return udp


class Server:
    """Hears one host: `sender`, or else the first that sends a sound packet. With `join_port` it asks that to join."""

    def __init__(
        self, udp: socket.socket, decoder: Decoder, name: str, sender: str = "", join_port: int | None = None
    ) -> None:
        self._udp, self._sender, self._join_port = udp, sender, join_port
        self._outlets = Outlets(decoder.kind, name)
        self._relay = Relay(decoder, self._outlets)
        self._joins = 0
        self._said: set[str] = set()
        self._troubles, self._say_s = 0, math.inf

    def run(self, stop: threading.Event) -> Counts:
        receive, relay = self._udp.recvfrom, self._relay
        due_s, self._say_s = 0.0, local_clock() + _SAY_S
        gc.freeze()  # keeps collections short
        take_priority(DAEMON, inherited=True)  # for liblsl's sending threads too
        try:
            while not stop.is_set():
                try:
                    datagram, (host, _) = receive(_LARGEST)
                except (TimeoutError, ConnectionResetError):  # the second is Windows's word that a join went unheard
                    now_s = local_clock()
                else:
                    now_s = local_clock()
                    if host == self._sender:
                        relay.take(datagram, now_s)
                    else:
                        self._meet(host, datagram, now_s)
                if now_s >= due_s:
                    due_s = now_s + _CHORES_S
                    self._chores(now_s)
        finally:
            take_priority(0)
            self._outlets.close()
        return relay.counts()

    def _meet(self, host: str, datagram: bytes, now_s: float) -> None:
        if self._sender:
            self._relay.tally["foreign"] += 1
        elif self._relay.take(datagram, now_s):
            self._sender = host
            log.info("hearing %s, and from now on no other sender", host)

    def _chores(self, now_s: float) -> None:
        relay = self._relay
        relay.tick(now_s)
        self._outlets.report(counts := relay.counts())
        if self._join_port and self._sender and not relay.announced and self._joins < _JOINS:
            self._joins += 1
            try:
                self._udp.sendto(JOIN, (self._sender, self._join_port))
            except OSError as error:
                log.warning("warning: cannot ask %s to join: %s", self._sender, error.strerror)
        if now_s >= self._say_s:
            self._say_s = now_s + _SAY_S
            self._say(counts)

    def _say(self, counts: Counts) -> None:
        layout, troubles = self._relay.layout, counts.troubles
        if troubles != self._troubles:
            self._troubles = troubles
            log.warning("warning: %s", counts.in_words())
        elif not counts.measurements and "waiting" not in self._said:
            self._said.add("waiting")
            log.info("no stream yet: start a measurement, and have the amplifier send to this address and port")
        if layout and counts.is_off(layout.stream.rate_hz) and "rate" not in self._said:
            self._said.add("rate")
            log.warning("warning: %.0f samples come each second, not the stream's rate; check --rate", counts.rate_hz)
