"""Listen to the streams for a few seconds, and judge what came."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pylsl import local_clock
from scipy import signal

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.errors import ClosedLoopError, InputError
from closedloop.core.rest import Rest
from closedloop.dsp.clock import SampleClock
from closedloop.protocol.config import Config
from closedloop.rig.bridge_checks import check_bridge
from closedloop.rig.findings import Finding, judged
from closedloop.rig.phase_cost import judge_phase_cost
from closedloop.settings.rig import EegSettings, EmgSettings
from closedloop.sources.lsl import MarkerInlet, SampleInlet, find, not_found
from closedloop.stages.quality import dead_channels, noisy_channels

_LOOK_S = 2.0
_MAINS_UV = 20.0


def check_streams(config: Config, duration_s: float, found: dict[str, Stream]) -> Iterator[Finding]:
    """`found` gets the description of each stream that was read."""
    wanted: dict[str, EegSettings | EmgSettings] = {
        "eeg": config.eeg,
        **({"emg": config.emg} if config.emg.stream else {}),
    }
    for kind, settings in wanted.items():
        try:
            inlet = SampleInlet(_find(settings.stream, f"{kind}.stream"), settings)
            inlet.leave_out_sensors()
            found[kind] = inlet.stream
            yield from _judge(kind, inlet, settings, duration_s, gated="phase" in config.gates)
        except ClosedLoopError as error:
            yield judged(f"{kind} stream", True, str(error))
    if config.eeg.marker_stream:
        try:
            info = _find(config.eeg.marker_stream, "eeg.marker_stream")
            markers = MarkerInlet(info, config.eeg.amplifier, config.eeg.marker_channel)
            yield judged("markers", False, f"{markers.name!r} is there")
        except ClosedLoopError as error:
            yield judged("markers", True, str(error))


def _find(name: str, setting: str) -> Any:
    found, seen = find(name, setting, _LOOK_S)
    if found is None:
        raise not_found(name, setting, seen)
    return found


def _judge(
    kind: str, inlet: SampleInlet, settings: EegSettings | EmgSettings, duration_s: float, *, gated: bool
) -> Iterator[Finding]:
    arrivals_s = []
    stream, clock = inlet.stream, SampleClock(inlet.stream.rate_hz)
    blocks, ages_s, gaps, count, stamp_s = [], [], 0, 0, None
    inlet.open()
    end_s = local_clock() + duration_s
    while local_clock() < end_s:
        for block in inlet.read():
            ages_s.append(local_clock() - (stamp_s or block.stamp_s))
            arrivals_s.append((local_clock() - block.stamp_s, len(block.samples) / stream.rate_hz))
            gaps += clock.update(count, count + len(block.samples) - 1, block.stamp_s) is not None
            blocks.append(block.samples)
            count, stamp_s = count + len(block.samples), block.stamp_s
    if count < stream.rate_hz / 2:
        raise ClosedLoopError(f"{stream.name!r} sent only {count} samples in {duration_s:g} s")
    yield judged(f"{kind} stream", False, f"{stream.name!r}, {len(stream.channels)} channels")
    rate = f"{clock.rate_hz:.2f} Hz measured, {stream.rate_hz:g} Hz declared"
    off = abs(clock.rate_hz / stream.rate_hz - 1) > 0.001
    yield judged(f"{kind} rate", off, rate, "check the amplifier app's rate", rate_hz=clock.rate_hz)
    yield judged(f"{kind} gaps", gaps > 0, f"{gaps} in {duration_s:g} s", "samples are being lost", gaps=gaps)
    oldest_s = max(ages_s)
    age = f"the newest sample was at most {1e3 * oldest_s:.0f} ms old"
    yield judged(
        f"{kind} age",
        not -0.5 < oldest_s < settings.stale_s,
        age,
        f"the session disarms above {kind}.stale_s, so check that setting and the sender's clock",
        age_s=oldest_s,
    )
    if kind == "eeg":
        stamp_age_s, block_s = np.median(arrivals_s, axis=0).tolist()
        yield judge_phase_cost(stamp_age_s, block_s, settings.delay_s, gated=gated)
        yield from _judge_signal(rest := Rest(np.concatenate(blocks), stream))
        if inlet.bridge:
            yield from check_bridge(inlet.bridge, rest)


def _judge_signal(rest: Rest) -> Iterator[Finding]:
    try:
        bad, typical_uv = dead_channels(rest)
    except InputError as error:
        yield judged("units", True, str(error))
        return
    yield judged(
        "units",
        not typical_uv,
        f"a typical channel varies by {typical_uv:.1f} µV",
        "is the cap connected?",
        sd_uv=typical_uv,
    )
    good = rest.stream.good_eeg(bad)
    bad |= noisy_channels(rest, good)
    listed = ", ".join(f"{rest.stream.channels[index]} ({reason})" for index, reason in sorted(bad.items()))
    yield judged("channels", bool(bad), f"bad: {listed}" if bad else "none is bad", warns=True)
    if good and rest.stream.rate_hz > 125:
        mains_hz, size_uv = _mains(np.nan_to_num(rest.samples[:, good]), rest.stream.rate_hz)
        hum = f"{size_uv:.1f} µV at {mains_hz} Hz in a typical channel"
        yield judged(
            "mains", size_uv > _MAINS_UV, hum, "check the ground", warns=True, mains_hz=mains_hz, size_uv=size_uv
        )


def _mains(samples: Array, rate_hz: float) -> tuple[int, float]:
    """The stronger of 50 and 60 Hz, and its amplitude."""
    frequency_hz, power = signal.welch(samples, rate_hz, nperseg=min(len(samples), round(rate_hz)), axis=0)
    sizes = {
        own: np.sqrt(2 * frequency_hz[1] * np.median(power[abs(frequency_hz - own) <= 2].sum(axis=0)))
        for own in (50, 60)
    }
    mains_hz = max(sizes, key=sizes.__getitem__)
    return mains_hz, float(sizes[mains_hz])
