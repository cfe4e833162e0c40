"""What `init` and `doctor` say of a stream that comes from a bridge."""

from collections.abc import Iterator

import pylsl
from pydantic import ValidationError
from pylsl.util import LostError

from closedloop.bridges.neurone import UV_PER_COUNT
from closedloop.core.errors import InputError
from closedloop.core.rest import Rest
from closedloop.rig.findings import Finding, judged
from closedloop.sources.bridged import Bridge, Counts, counts_name
from closedloop.sources.lsl import visible
from closedloop.stages.quality import dead_channels

_SCALP_UV = (2.0, 150.0)  # narrower than `units` allows, since a wrong channel type is off by only 5 to 100 times
_WAIT_S = 3.0


def bridge_in_words(bridge: Bridge | None) -> str:
    """For a comment in the protocol that `init` writes."""
    if bridge is None:
        return ""
    words = f"start `closedloop bridge {bridge.kind}` first; {bridge.scale}{' (assumed: see --types)' * bridge.assumed}"
    return " ".join(words.split())  # one line, whatever the stream says


def check_bridge(bridge: Bridge, rest: Rest) -> Iterator[Finding]:
    try:
        yield judge_scale(bridge, dead_channels(rest)[1])
    except InputError as error:
        yield judged("bridge scale", True, f"{bridge.scale}: {error}", _scale_advice(bridge))
    if counts := read_counts(rest.stream.name):
        yield from judge_counts(bridge, counts, rest.stream.rate_hz)
    else:
        yield judged(
            "bridge",
            True,
            f"{counts_name(rest.stream.name)!r} does not send the bridge's counts of packets",
            warns=True,
        )


def judge_scale(bridge: Bridge, sd_uv: float) -> Finding:
    text = f"{bridge.scale}{' (assumed)' * bridge.assumed}; a typical channel then varies by {sd_uv:.3g} µV"
    if not _SCALP_UV[0] <= sd_uv <= _SCALP_UV[1]:
        advice = f"a scalp gives {_SCALP_UV[0]:g} to {_SCALP_UV[1]:g} µV; {_scale_advice(bridge)}"
        return judged("bridge scale", True, text, advice, warns=not bridge.assumed, sd_uv=sd_uv)
    return judged("bridge scale", bridge.assumed, text, _scale_advice(bridge), warns=True, sd_uv=sd_uv)


def _scale_advice(bridge: Bridge) -> str:
    if bridge.kind != "neurone":
        return "compare it with the amplifier's own display"
    types = ", ".join(f"{name} {size_uv:g}" for name, size_uv in UV_PER_COUNT.items())
    return f"turn on NeurOne's start packets, or give the bridge the right --types (µV per count: {types})"


def judge_counts(bridge: Bridge, counts: Counts, rate_hz: float) -> Iterator[Finding]:
    numbers = {key: value for key, value in counts.model_dump().items() if isinstance(value, int)}
    text, advice = f"{bridge.kind}: {counts.in_words()}", "give the amplifier a cable and a network port of its own"
    yield judged("bridge", counts.troubles > 0, text, advice, warns=True, **numbers)
    if counts.is_off(rate_hz):
        text = f"{counts.rate_hz:.0f} samples come each second, not {rate_hz:g}"
        yield judged("bridge rate", True, text, "correct the bridge's --rate", warns=True)
    if counts.shift_ms:
        text = f"trigger packets reach the trigger channel up to {counts.shift_ms:.1f} ms late"
        yield judged("bridge triggers", True, text, "have NeurOne send triggers as a channel", warns=True)


def read_counts(stream: str) -> Counts | None:
    for info in visible():
        if info.name() == counts_name(stream) and info.channel_format() == pylsl.cf_string:
            try:
                sample, _ = pylsl.StreamInlet(info, recover=False).pull_sample(_WAIT_S)
                return Counts.model_validate_json(sample[0]) if sample else None
            except (LostError, ValidationError):
                return None
    return None
