"""The virtual subject behind an amplifier's emulator and the real bridge."""

import socket
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.subject import Subject
from closedloop.protocol.config import Config
from closedloop.service.children import Child
from simulators.amplifier import Amplifier
from simulators.emulators.amplifiers import PORT_A_IN, PORT_B_IN, AmplifierEmulator, NeurOneEmulator, TurboLinkEmulator

_TESLA_AC = 0x08  # its range holds the artefacts
_AUX = 8


class BridgedAmplifier(Amplifier):
    """Sends the EEG's stream as packets to a bridge that it starts. An EMG stream of its own stays on LSL."""

    hold_s = 0.0  # a bridge stamps by arrival, so this would be a delay that no setting accounts for

    def __init__(self, stack: ExitStack, kind: str, subject: Subject, name: str, config: Config) -> None:
        self._stack, self._kind = stack, kind
        super().__init__(subject, name, config)

    def _open(self, stream: Stream, kind: str) -> object:
        return _Link(self._stack, self._kind, stream) if kind == "EEG" else super()._open(stream, kind)


class _Link:
    """Stands in for an LSL outlet."""

    def __init__(self, stack: ExitStack, kind: str, stream: Stream) -> None:
        self._neurone, self._rate_hz, self._level = kind == "neurone", round(stream.rate_hz), 0.0
        self._trigger, eeg = stream.of_kind("trigger")[0], stream.of_kind("eeg")
        others = [at for at in range(len(stream.channels)) if at not in (*eeg, self._trigger)]
        if len(others) > _AUX or self._rate_hz != stream.rate_hz:
            raise InputError(f"--bridge needs a whole simulation.rate_hz, and at most {_AUX} muscles")
        # NeurOne's inputs 33 to 40 are bipolar, and so on for each 40.
        numbers = [at // 32 * 40 + at % 32 + 1 if self._neurone else at + 1 for at in range(len(eeg))]
        labels = [f"Ch{number}" for number in numbers]
        labels += [f"{'EMG' if self._neurone else 'AUX'}{at + 1}" for at in range(len(others))]
        montage = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "montage.csv"
        names = [stream.channels[at] for at in (*eeg, *others)]
        montage.write_text("".join(f"{old},{new}\n" for old, new in zip(labels, names, strict=True)), "utf-8")
        options = ["--port=0", f"--name={stream.name}", f"--montage={montage}", f"--rate={self._rate_hz}"]
        self._bridge = stack.enter_context(Child(["bridge", kind, *options], {"CLOSEDLOOP_EMULATED": "1"}))
        port = int(self._bridge.first_line().rpartition(":")[2])
        udp = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        udp.bind(("127.0.0.1", 0))

        def send(datagram: bytes) -> None:
            udp.sendto(datagram, ("127.0.0.1", port))

        self._emulator: AmplifierEmulator
        if self._neurone:
            wiring = sorted(zip([*numbers, *range(33, 33 + len(others))], (*eeg, *others), strict=True))
            inputs, self._columns = [number for number, _ in wiring], [at for _, at in wiring]
            self._emulator = NeurOneEmulator(
                send, self._rate_hz, inputs, channel_type=_TESLA_AC, triggers="channel", per_packet=100
            )
            self._emulator.start()
        else:
            self._columns = [*others, *[-1] * (_AUX - len(others)), *eeg]
            self._emulator = TurboLinkEmulator(send, per_packet=5)

    def push_chunk(self, samples: Array, stamp_s: float) -> None:
        line = samples[:, self._trigger]
        bits = (line > 0).astype(int)
        if self._neurone:
            seconds = (self._emulator.index + np.arange(len(line))) % self._rate_hz == 0  # the sync edge of an mTMS
            bits = PORT_A_IN * (np.diff(line, prepend=self._level) > 0) + PORT_B_IN * seconds
        self._level = float(line[-1])
        self._emulator.push(np.pad(samples, ((0, 0), (0, 1)))[:, self._columns], bits)  # the last is unconnected
        self._bridge.check()
