"""The engine's sentences that say nothing of a condition. Any other is left to the record."""

import re

WITHHELD = "see the record afterwards (blind)"
_STAGE = r"stage \d+"
_SAFE = (
    # Arming, and the rig.
    r"by the operator|by a signal|not armed yet|not armed since the session was resumed",
    r"the (session was interrupted|session is ending|session has ended: \w+|request is out of date)",
    r"a disarm came after this request",
    r"the driver (does not answer|did not arm|was stopped)|it has restarted|the (daemon's )?heartbeat was lost",
    r"device fault|a (pulse|target) was refused|a real driver needs max_intensity before it arms",
    r"the request to arm was out of date|the (driver's )?budget of \d+ pulses is spent",
    r"it was armed from a live console, and none has been there for [\d.]+ s|the recorder failed: .*",
    r"pulse \d+ was (refused|unconfirmed)|no pulse for [\d.e+]+ s",
    r"\d+ pulses in a row came too late(; raise timing.lead_s)?",
    r"the stimulator gave \d+ discharge\(s\) that nobody asked for|nobody asked for this discharge",
    # The signals.
    r"no \w+ has arrived|the \w+ is stamped [\d.]+ s in the future|stale \w+: the newest sample is [\d.]+ s old",
    r"(samples are missing|the stamps stepped back) \(\d+ ms\)|a gap in the EMG|bad channels: .*",
    r"[^:;]* (is a bad channel|is noisy|cannot be left out|is bad already|is not an EEG channel)\b[^;]*",
    r"interrupted|gap in the epoch|a disarm cut the epoch short|no report from the driver",
    r"range of \d+ µV in [^;:]*|\d+ channels are flat or \w+|\d+ times the usual noise|pre-activation of \d+ µV",
    r"[^:;]* is flat or saturated|invalid samples in [^;:]*|lead-in pulse|no rhythm: the highest peak, at [\d.]+ Hz",
    r"a contraction of [\d.]+ µV, outside [\d.]+ to [\d.]+",
    # What the operator must judge or do.
    r"(no pulse|target not changed|not accepted): .*",
    r"([^;]* stayed active after a pattern \(\d+ µV RMS\)|the [^;]* has grown from \d+ to \d+ µV over \d+ patterns)"
    r"(; look at the person)?|look at the person",  # it tells of a pattern, but the person comes first
    r"the calibration found no rhythm|this stage stimulates at an estimate that is not reliable",
    rf"the (estimate|threshold) of ({_STAGE}|the earlier session) is not reliable: [^;]*",
    rf"set up the sham for {_STAGE}|take the sham away: {_STAGE} gives real pulses",
    rf"{_STAGE} (needs a (target|threshold)|begins \d+ s later than after_s says)",
    rf"{_STAGE} (waits, since the session was paused|begins anew, since its target has changed|has a new result)",
    rf"{_STAGE} (was skipped, so its earlier result stands|begins sooner than after_s says)",
    rf"{_STAGE} has handed on its result; only a repeat changes that|repeating {_STAGE} raises the highest dose",
    rf"{_STAGE} cannot be (repeated|skipped): .*|the session (has not started|was paused before the repeat)",
    r"the last change of stage is still under way|no calibration stage has begun, .*|repeat needs one stage's .*",
    r"left out by the operator: .*|there is no trial \d+|give the trial's number and a reason, .*",
    r"trial \d+ (is left out already|was not accepted|was not left out by the operator)",
    r"(earlier\.session|calibration\.file) may be another person's: .*",
    rf"{_STAGE}: timing\.interval_s[ :].*",
    r"[\w.]+ cannot change in a run .*|the text has more than \d+ characters|the daemon is still waiting for .*",
    # The coil.
    r"not marked: .*|there is no navigator; see navigator\.kind|the navigator says when the coil is placed",
    r"no pose is asked for just now|a new pose has just been asked for|the pose that is asked for now is number \d+",
    r"give two angles at least .*|the coil is not moved by hand .*|the session is (paused|not armed)",
    r"only a search can choose another target; skip the stage instead",
    r"the starting pose is new; earlier targets hold only if it is where it was",
)
_KNOWN = re.compile(rf"(?:not armed: |driver: )*(?:{'|'.join(_SAFE)})|(?:not armed: )?driver|not armed")
_WAITS = re.compile(
    rf"|the operator to [\w ]+|the rest to end|resting EEG|the calibration's result|the next target|the response"
    rf"|the driver's report|samples without gaps or invalid values|usable EEG: .*|a window free of .*"
    rf"|{_STAGE} to be due, in [\d:]+|the stream and the driver|a steady contraction of [\d.]+ to [\d.]+ µV"
)
_COIL_WAITS = re.compile(
    r"the coil to (be still|reach its target|lie on the scalp|come within the limits: [xy]_mm .*)"
    r"|the EEG to settle|the navigator(, which is silent|: .*)"
)


def sentence(text: str) -> str:
    """As much of its beginning as is known to be harmless."""
    if not text or _KNOWN.fullmatch(text):
        return text
    known = _KNOWN.match(text)
    return f"{known[0]}: {WITHHELD}" if known else WITHHELD


def wait(text: str, *, by_hand: bool = False) -> str:
    """The interval, the stimulator and every gate read alike: which of them is last differs between conditions."""
    return text if _WAITS.fullmatch(text) or (by_hand and _COIL_WAITS.fullmatch(text)) else "the next pulse"
