"""Drivers and emulators, each against frames that neither of them made."""

import os
import select
import sys

import numpy as np
import pytest

from closedloop import InputError
from drivers import magstim, magventure, trigger
from drivers.remote_clock import RemoteClock
from drivers.single_coil import LinkError
from simulators.emulators import make_emulator
from tests.rigs import make_device

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals")
CAPTURED = bytes.fromhex("FE 04 02 00 00 1C 39 FF")
AMPLITUDE_50, ENABLE, DISABLE, FIRE = map(
    bytes.fromhex, ["FE 02 01 32 C6 FF", "FE 02 02 01 CF FF", "FE 02 02 00 91 FF", "FE 02 03 01 0B FF"]
)


def exchange(emulator, data, count):
    end, reply = os.open(emulator.driver_settings["port"], os.O_RDWR | os.O_NOCTTY), b""
    os.write(end, data)
    while len(reply) < count and select.select([end], [], [], 10)[0]:
        reply += os.read(end, count - len(reply))
    os.close(end)
    return reply


def test_the_magventure_driver_writes_and_reads_the_known_frames():
    frames = [magventure.frame(*payload) for payload in ((1, 50), (2, 1), (2, 0), (3, 1))]
    assert frames == [AMPLITUDE_50, ENABLE, DISABLE, FIRE]
    assert magventure.crc8_maxim(b"123456789") == 0xA1  # the algorithm's published check value
    buffer = bytearray(CAPTURED + CAPTURED[:3])
    assert list(magventure.payloads(buffer)) == [bytes([2, 0, 0, 0x1C])]
    assert buffer == CAPTURED[:3]


@pytest.mark.parametrize("place", [0, *range(2, 8)])
def test_any_damaged_byte_spoils_a_magventure_frame(place):
    buffer = bytearray(CAPTURED)
    buffer[place] ^= 4
    with pytest.raises(LinkError, match="garbled"):
        list(magventure.payloads(buffer))


@posix
def test_the_magventure_emulator_obeys_the_known_frames_and_sends_the_captured_one():
    with make_emulator("magventure") as emulator:
        emulator.model, emulator.waveform = 0, 3
        assert exchange(emulator, ENABLE, 8) == CAPTURED
        exchange(emulator, AMPLITUDE_50 + FIRE, 24)
        status = exchange(emulator, bytes.fromhex("FE 01 00 00 FF"), 13)
        assert (status[3], status[7], status[9]) == (0x1C, 24, 50)
        assert [target.intensity for _, target in emulator.fired] == [50, 50]  # the captured unit was set to bursts
        assert "single pulses" in magventure.parse_status(status[2:-2]).fault


@posix
def test_magstim_messages_on_both_sides():
    assert [magstim.message(text) for text in (b"Q@", b"@050")] == [b"Q@n", b"@050*"]
    with make_emulator("magstim") as emulator:
        assert exchange(emulator, b"@050*", 3)[:2] == b"@S"
        assert exchange(emulator, b"Q@n", 3)[:2] == b"Q" + bytes([0b10001001])
        exchange(emulator, b"@050*", 3)
        assert exchange(emulator, b"J@u", 12)[2:5] == b"050"
        assert exchange(emulator, b"F@y", 9)[2:5] == b"240"
        assert exchange(emulator, b"@060*", 3)[:2] == b"@?"


class RecordingPort:
    """A pseudo-terminal has no modem lines."""

    in_waiting = 0

    def __init__(self, **options):
        self.__dict__["log"] = LOG

    def __setattr__(self, name, value):
        self.log.append((name, value))

    def open(self):
        self.log.append("open")

    def close(self):
        self.log.append("close")

    def reset_output_buffer(self):
        pass


LOG = []


@pytest.mark.parametrize("line", ["rts", "dtr"])
def test_a_modem_line_is_opt_in_and_rises_only_for_a_pulse(monkeypatch, caplog, line):
    monkeypatch.setattr("serial.Serial", RecordingPort)
    settings = {"trigger.port": "COM9", "trigger.line": line, "intensity": 40}
    LOG.clear()
    with pytest.raises(InputError, match="can fire the coil"):
        make_device("ttl", settings)
    assert not LOG
    device = make_device("ttl", {**settings, "trigger.accept_line_risk": True})
    assert trigger.LINE_WARNING in caplog.text
    assert {("rts", False), ("dtr", False)} <= set(LOG[: LOG.index("open")])
    device.fire(0, None, False)
    device.close()
    assert [entry for entry in LOG if entry[1] is True] == [(line, True)]
    assert LOG[-3:] == [(line, True), (line, False), "close"]


@pytest.mark.parametrize("drift", [-3e-4, 0, 3e-4])
def test_a_drifting_clock_is_followed_through_jitter(drift):
    clock, rng, errors_s = RemoteClock(), np.random.default_rng(0), []
    for local_s in 500 + np.arange(0, 600, 0.05):
        clock.add((local_s - 500) * (1 + drift), local_s + rng.exponential(0.002) + 0.05 * (rng.random() < 0.02))
        errors_s.append(clock.remote_s(local_s + 0.01) - (local_s + 0.01 - 500) * (1 + drift))
    assert np.abs(errors_s[200:]).max() < 0.0006
