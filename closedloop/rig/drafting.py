"""A commented protocol for the rig that was seen."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from closedloop.core.channels import Stream, standard_name
from closedloop.core.limits import DeviceInfo
from closedloop.dsp import head
from closedloop.protocol.config import Config
from closedloop.protocol.outline import inherited_dose_tables
from closedloop.protocol.registry import planner_of
from closedloop.protocol.resolve import resolve
from closedloop.rig.bridge_checks import bridge_in_words
from closedloop.rig.looking import Rig
from closedloop.rig.pattern_advice import pattern_advice
from closedloop.rig.toml_text import toml_value
from closedloop.sources.amplifiers import PROFILES
from closedloop.sources.montage import is_banked

Line = tuple[str, Any, str]
"""A dotted key, its value and a comment. A key that begins with `#` is only offered."""
_BLANK = "FILL IN"
_PRESETS_UNIT = "V/m"


def draft(preset: str, config: Config, rig: Rig, given: Mapping[str, Any], device: DeviceInfo | None = None) -> str:
    """`given` are the user's own settings, which stand."""
    given = {key: value for key, value in given.items() if not key.startswith("eeg.kinds")}  # `_eeg` has them
    stream, lines = (
        rig.stream,
        [
            *_eeg(config, rig),
            *_channels(config, rig),
            *_doses(config, given, device),
            *_coil(config, device),
            *_limits(config),
        ],
    )
    lines = [line for line in lines if line[0].lstrip("#") not in given] + [
        (key, value, "") for key, value in given.items()
    ]
    kinds = ", ".join(f"{len(stream.of_kind(kind))} {kind}" for kind in dict.fromkeys(stream.kinds))
    text = [
        f"# For a stream of {kinds} channels at {stream.rate_hz:g} Hz, which varied by {rig.sd_uv:.1f} µV.",
        "# Set [target] and [safety] for your stimulator and your approval. Then run `closedloop check` and",
        "# `closedloop doctor` on this file.",
        *(f"# {line}" for line in pattern_advice(config, device)),
        f"extends = {toml_value(preset)}",
    ]
    for table in sorted(dict.fromkeys(_table(key) for key, _, _ in lines), key=bool):
        text += ["", f"[{table}]"] * bool(table)
        text += [_line(*line) for line in lines if _table(line[0]) == table]
    return "\n".join(text) + "\n"


def unfilled(text: str) -> Iterator[tuple[int, str]]:
    """The number and the key of each line of a draft that waits for a dose."""
    table = ""
    for number, line in enumerate(text.split("\n"), 1):
        table = line.strip("[]") if line.startswith("[") else table
        if line.lstrip("# ").startswith("intensity = ") and _BLANK in line:
            yield number, f"{table}.intensity"


def _table(key: str) -> str:
    return key.lstrip("#").rpartition(".")[0]


def _line(key: str, value: Any, comment: str) -> str:
    setting = f"{key.lstrip('#').rpartition('.')[2]} = {toml_value(value)}"
    return "# " * key.startswith("#") + setting + f"  # {comment}" * bool(comment)


def _eeg(config: Config, rig: Rig) -> Iterator[Line]:
    profile = PROFILES[rig.amplifier]
    yield "eeg.stream", rig.selector or rig.stream.name, bridge_in_words(rig.bridge)
    if kinds := rig.sensors | config.eeg.kinds:
        yield "eeg.kinds", kinds, 'only "eeg" channels enter the reference; correct any kind that is wrong'
    if rig.amplifier != "none":
        yield "eeg.amplifier", rig.amplifier, profile.advice
    if rig.unit:
        yield "eeg.unit", rig.unit, "judged by the signal's size, which is implausible in the declared unit"
    if not placed(rig.stream):
        yield (
            "#eeg.montage",
            "montage.csv",
            "the channels have no 10-05 names, so list them in this file, one on each line",
        )
    if (stale_s := max(profile.stale_s or 0, min(2.0, math.ceil(30 * rig.wait_s) / 10))) > config.eeg.stale_s:
        yield (
            "eeg.stale_s",
            stale_s,
            f"disarm after this long without a sample; blocks came up to {rig.wait_s:.2f} s apart",
        )
    yield "eeg.delay_s", config.eeg.delay_s, "the amplifier's delay: measure it with `closedloop doctor --pulses 10`"
    for number, name in enumerate(rig.marker_streams):
        yield (
            "#" * (number > 0 or "erd" not in config.gates) + "eeg.marker_stream",
            name,
            "the stream whose markers are recorded, and serve as cues",
        )


def _channels(config: Config, rig: Rig) -> Iterator[Line]:
    stream, sites = rig.stream, placed(rig.stream)
    if triggers := [stream.channels[at] for at in stream.of_kind("trigger")]:
        yield (
            "#onset.trigger_channel",
            triggers[0],
            "this channel is the default; wire the stimulator's trigger output to it",
        )
    if muscles := [stream.channels[at] for at in stream.of_kind("emg")]:
        yield "mep.channel", muscles[0], "the muscle whose MEP is measured"
    elif rig.emg_streams:
        wanted = any("mep" in stage.measure for stage in config.stimulations)
        yield "#" * (not wanted) + "emg.stream", rig.emg_streams[0], "the stream that holds the EMG"
    yield "tep.channel", _nearest(config.tep.channel, sites)[0], "the electrode under the coil"
    weights = config.phase.weights
    if len(sites) > 4 and not all(map(stream.matches, weights)):
        centre, *ring = _nearest(max(weights, key=weights.__getitem__), sites)[:5]
        yield (
            "phase.weights",
            {centre: 1.0, **dict.fromkeys(ring, -0.25)},
            "the electrodes of this cap that are nearest to the preset's",
        )


def _doses(config: Config, given: Mapping[str, Any], device: DeviceInfo | None) -> Iterator[Line]:
    """A preset's dose was not chosen for this person, so it is left blank. One that the lab has given stands."""
    unit = device.intensity_unit if device else "the driver's unit (V/m, or % of the maximum output)"
    for table in inherited_dose_tables(config):
        key, settings = f"{table}.intensity", getattr(config, table)
        if settings.unit == _PRESETS_UNIT and key not in given:
            blank, what = (_BLANK, "dose") if table == "target" else ([_BLANK] * 2, "lowest and highest dose")
            if device is None or device.simulated or device.has_other_unit(settings.unit):
                # The file can then be rehearsed. The inherited dose keeps its unit, so another driver refuses it.
                yield f"#{key}", blank, f"remove the first #, and give this person's {what} in {unit}"
            else:
                yield key, blank, f"this person's {what} in {unit}, without quotes"
            own_unit = ""
        else:
            yield key, settings.intensity, f"in {settings.unit or unit}"
            own_unit = settings.unit
        if stated := own_unit or (device and device.intensity_unit):
            yield f"{table}.unit", stated, "a driver with another unit is refused"


def _coil(config: Config, device: DeviceInfo | None) -> Iterator[Line]:
    """Written if the driver cannot steer what the protocol does, and offered if no driver answers."""
    stages = [stage for stage in resolve(config) if stage.kind == "stimulation"]
    steered = {name for stage in stages for name in planner_of(stage).steered} & {"x_mm", "y_mm", "orientation_deg"}
    if steered - set(device.steers if device else ()) and not config.coil.by_hand:
        why = f"the {device.name} driver cannot steer" if device else "for a stimulator that cannot steer"
        yield "#" * (device is None) + "coil.steering", "hand", f"{why}: you move the coil to each target"
        if not config.navigator.kind:
            yield "#navigator.kind", "invesalius", 'or "brainsight", "localite"; with none, you confirm each placement'


def _limits(config: Config) -> Iterator[Line]:
    safety = config.safety
    yield (
        "#" * (safety.max_intensity is None) + "safety.max_intensity",
        safety.max_intensity or 100.0,
        "in the driver's unit; no pulse is stronger",
    )
    yield (
        "#safety.motor_threshold",
        50.0,
        f"this person's resting threshold; no pulse then exceeds {safety.max_percent_mt:g}% of it",
    )
    yield "safety.min_interval_s", safety.min_interval_s, ""
    yield "safety.max_pulses", safety.max_pulses, "the session ends after this many pulses, in whatever stage"


def placed(stream: Stream) -> list[str]:
    """Its EEG channels that have a 10-05 position."""
    labels = [standard_name(stream.channels[at]) for at in stream.of_kind("eeg")]
    return [] if is_banked(stream.channels) else [label for label in labels if head.has_position(label)]


def _nearest(label: str, sites: list[str]) -> list[str]:
    if not sites or not head.has_position(label):
        return [label]
    return [sites[at] for at in np.argsort(-head.directions(sites) @ head.directions([label])[0])]
