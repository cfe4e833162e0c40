import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from closedloop import InputError
from closedloop.bridges.neurone import NeurOne
from closedloop.bridges.turbolink import TurboLink
from closedloop.sources.bridged import Bridge, read_bridge
from simulators.emulators.amplifiers import PORT_A_IN, PORT_B_IN, NeurOneEmulator, TurboLinkEmulator
from tests.bridges.wiring import SITES, Wire, montage, noise

MANUAL = bytes.fromhex("02 00 0000 00000018 0001 0001 0000000000000018 000000000000BB80 FF723A")


@pytest.mark.parametrize(("code", "uv"), [("00", -36.294), ("01", -3629.4), ("08", -725.88), ("09", -3629.4)])
def test_the_manuals_own_packet(code, uv):
    wire = Wire(NeurOne("eeg"))
    wire.send(b"")
    wire.send(bytes.fromhex("01 00 0000 000001F4 80000018 00000000 0001 0001" + code))
    wire.send(MANUAL)
    assert NeurOne("eeg").decode(MANUAL)[:3] == (24, 1, 1)
    assert (wire.stream.rate_hz, wire.stream.kinds, wire.troubles()) == (500, ("eeg", "trigger"), {})
    assert wire.values.tolist() == [[pytest.approx(uv), 0]]


def test_the_emulator_makes_the_manuals_packet():
    sent = []
    NeurOneEmulator(sent.append, 500, [1], per_packet=1).push(np.full((25, 1), -36.294))
    assert sent[24] == MANUAL


def test_the_ends_of_the_range_keep_their_sign():
    wire = Wire(NeurOne("eeg"))
    NeurOneEmulator(wire.send, 500, [1, 2, 3, 4]).start()
    wire.send(MANUAL[:8] + b"\0\4" + MANUAL[10:28] + bytes.fromhex("7FFFFF 800000 FFFFFF 000001"))
    assert wire.values[0] == pytest.approx([8388.607, -8388.608, -0.001, 0.001, 0])


@pytest.mark.parametrize("announced", [True, False])
@pytest.mark.parametrize("triggers", ["none", "channel"])
def test_neurone_needs_only_a_montage(tmp_path, announced, triggers):
    wire, samples = Wire(NeurOne("eeg", montage(tmp_path, 32))), noise(1500, 34)
    emulator, bits = NeurOneEmulator(wire.send, 5000, range(1, 35), triggers=triggers), np.zeros(1500, int)
    bits[[100, -30, -20, -10]] = PORT_B_IN, PORT_A_IN, PORT_B_IN, 200 << 8
    if announced:
        emulator.start()
    wire.play(emulator, samples, 5000, bits=bits)
    assert wire.stream.channels == (*SITES.split(), "EMG1", "EMG2", "Trigger")
    assert wire.stream.kinds == ("eeg",) * 32 + ("emg", "emg", "trigger")
    assert (wire.stream.rate_hz, wire.layouts[0].assumed, wire.layouts[0].problem) == (5000, not announced, "")
    assert len(wire.values) == 1500 if announced else len(wire.values) > 950
    assert np.abs(wire.values[:, :-1] - samples[-len(wire.values) :]).max() < 0.00051
    assert wire.values[:, -1][wire.values[:, -1] != 0].tolist() == [2, 200 << 8] * (triggers == "channel")


def test_the_last_8_of_each_40_inputs_are_emg_and_port_b_can_be_kept():
    wire = Wire(NeurOne("eeg", keep_port_b=True))
    emulator = NeurOneEmulator(wire.send, 1000, [32, 33, 40, 41, 72, 73], triggers="channel")
    emulator.start()
    emulator.push(noise(1, 6), [PORT_B_IN])
    assert wire.stream.channels == ("Ch32", "EMG1", "EMG8", "Ch41", "Ch72", "EMG9", "Trigger")
    assert wire.values[0, -1] == PORT_B_IN


def test_a_scale_that_is_assumed_and_implausible_is_refused_until_it_is_stated():
    def heard(**options):
        wire = Wire(NeurOne("eeg", **options))
        wire.play(NeurOneEmulator(wire.send, 1000, [1, 33], channel_type=0x01), noise(200, 2), 1000)
        return wire

    guessed = heard().layouts[0]
    with pytest.raises(InputError, match=r"only 0\.\d+ µV.*--types"):
        read_bridge("eeg", Bridge(kind="neurone", scale=guessed.scale, problem=guessed.problem).model_dump_json())
    stated = heard(types=["exg-dc", "tesla-ac"], inputs=[1, 33], rate_hz=1000)
    assert (stated.layouts[0].assumed, stated.layouts[0].problem) == (False, "")
    assert stated.values[-1, :2] == pytest.approx(noise(200, 2)[-1] * [1, 0.2], abs=0.051)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"montage": 8}, "--montage: .* 8 names for 10 EEG.*--inputs"),
        ({"rate_hz": 500}, "--rate is 500 Hz, but the packets say 1000"),
        ({"inputs": [1, 2]}, "--inputs lists 2 inputs, but the packets hold 10"),
        ({"types": ["exg"]}, "--types: 'exg' is none of"),
    ],
)
def test_what_does_not_fit_the_packets_is_named(tmp_path, options, message):
    options = {key: montage(tmp_path, value) if key == "montage" else value for key, value in options.items()}
    with pytest.raises(InputError, match=message):
        wire = Wire(NeurOne("eeg", **options))
        wire.play(NeurOneEmulator(wire.send, 1000, range(1, 11)), noise(200, 10), 1000)


def test_trigger_packets_become_exact_markers_and_show_on_the_next_sample():
    wire, bits = Wire(NeurOne("eeg")), np.zeros(100, int)
    bits[[22, 41, 63]] = PORT_A_IN, PORT_B_IN, 7 << 8
    emulator = NeurOneEmulator(
        lambda data: [wire.send(data) for _ in range(1 + (data[:1] == b"\3"))], 1000, [1], triggers="packets"
    )
    emulator.start()
    wire.play(emulator, noise(100, 1), 1000, bits=bits)
    assert [text for text, _ in wire.marks] == ["A", "7"]
    assert [stamp_s for _, stamp_s in wire.marks] == pytest.approx(wire.stamps_s[[22, 63]], abs=1e-6)
    assert np.flatnonzero(wire.values[:, -1]).tolist() == [25, 65]
    assert (wire.relay.counts().shift_ms, wire.troubles()) == (3, {"repeated": 2})


@pytest.mark.parametrize("per_packet", [1, 5])
def test_turbolink_needs_only_a_montage_and_its_counter_may_wrap(tmp_path, per_packet):
    wire, samples, bits = Wire(TurboLink("eeg", montage(tmp_path, 4))), noise(1000, 12), np.zeros(1000, int)
    bits[-7] = 0x81
    wire.play(TurboLinkEmulator(wire.send, per_packet=per_packet, first=2**32 - 903), samples, 1000.07, bits=bits)
    assert wire.stream.channels == (*SITES.split()[:4], *(f"AUX{number}" for number in range(1, 9)), "Trigger")
    assert wire.stream.kinds == ("eeg",) * 4 + ("other",) * 8 + ("trigger",)
    assert (wire.stream.rate_hz, len(wire.layouts), wire.troubles()) == (1000, 1, {})
    assert np.array_equal(wire.values[-300:], np.column_stack([samples[:, 8:], samples[:, :8], bits])[-300:])


def test_turbolink_asks_for_an_unusual_rate():
    wire = Wire(TurboLink("eeg"))
    with pytest.raises(InputError, match=r"about 300 samples.*add --rate"):
        wire.play(TurboLinkEmulator(wire.send, per_packet=5), noise(1800, 9), 300)


@pytest.mark.parametrize("channels", [None, 2])
def test_turbolink_checks_every_token_and_counter(channels):
    def record(counter, token=0x50, order="<"):
        return struct.pack(f"{order}III10f", token, counter, 0, *range(10))

    wire = Wire(TurboLink("eeg", rate_hz=1000, channels=channels))
    wire.play(TurboLinkEmulator(wire.send), noise(200, 10), 1000)
    sent = len(wire.values)
    good = record(200) + record(201)
    for bad in (record(200, order=">"), record(200) + record(201, 0x51), good + record(203), good[:-4], b"P"):
        wire.send(bad)
    wire.send(good)
    assert wire.troubles() == {"malformed": 5}
    assert wire.values[sent:].tolist() == [[8, 9, *range(8), 0]] * 2


@given(st.sampled_from([b"", b"\1\0", b"\2\0", b"\3\0\0\1", b"P\0\0\0", MANUAL[:12]]), st.binary(max_size=80))
def test_no_datagram_stops_a_bridge(head, rest):
    for decoder in (NeurOne("eeg"), TurboLink("eeg")):
        wire = Wire(decoder)
        wire.send(head + rest)
        assert not wire.blocks
