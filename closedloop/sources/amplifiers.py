"""What the LSL apps of some amplifiers do that their streams do not say."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from closedloop.sources.montage import is_banked


@dataclass(frozen=True)
class Profile:
    """The habits of one amplifier's app."""

    stream_name: str
    """A pattern that the app's streams are known by."""
    unit: str = "auto"
    auxiliary: str = ""
    """A pattern of labels that are not EEG."""
    hold_s: float = 0.0
    """A marker that comes again this soon is one trigger that is still held."""
    stale_s: float | None = None
    """What its blocks need, if the default is too short."""
    advice: str = ""


_BRAIN_PRODUCTS = "Its trigger channel rests at -1."
PROFILES = {
    "none": Profile("(?!)"),
    "brainamp": Profile(
        "brainamp", advice=f"{_BRAIN_PRODUCTS} Raw integers are scaled by the factor that it declares."
    ),
    "actichamp": Profile(
        "actichamp", advice=f"{_BRAIN_PRODUCTS} It stamps a block early, so its delay may be negative."
    ),
    "liveamp": Profile("liveamp", stale_s=0.4, advice=_BRAIN_PRODUCTS),
    "biosemi": Profile(
        "biosemi",
        auxiliary=r"EXG?\d+|AIB\d+|ERG\d|PLET|BATT.*",
        advice="Its channels have no reference: each signal's weights must add up to 0.",
    ),
    "eego": Profile("eego", unit="V", hold_s=0.1, advice="It says microvolts, and is reported to send volts."),
    "openbci": Profile(
        "openbci|^obci", stale_s=0.5, advice="Its stamps come in bursts, so short gaps go unseen and phases are rough."
    ),
}


def recognise(setting: str, name: str, labels: Sequence[str] = ()) -> str:
    """The profile that `eeg.amplifier` names, or with `auto` the one that the stream looks like."""
    if setting != "auto":
        return setting
    known = (own for own, profile in PROFILES.items() if re.search(profile.stream_name, name, re.IGNORECASE))
    return next(known, "biosemi" if is_banked(labels) and {"Trig1", "Status"} & set(labels) else "none")
