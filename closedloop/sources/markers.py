"""What a marker stream's samples mean."""

import logging
import math
import re
from collections.abc import Sequence
from typing import Any

from closedloop.sources.amplifiers import PROFILES, recognise
from closedloop.sources.choosing import Offer

log = logging.getLogger("closedloop")
_RDA_COUNT = re.compile(r"^mk\d+=")
_BESIDE = re.compile(r"time|stamp|onset|latency|duration|clock|count|index|sample", re.IGNORECASE)
_VALUES = [re.compile(words, re.IGNORECASE) for words in ("value|code", "marker|event|trig|label|text|name|descr")]
_CLOCK_FROM = 1e8  # a time since 1970, and no trigger's code
_SAMPLED_HZ = 50.0


def marker_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return value if isinstance(value, str) else f"{value:.10g}"


class HeldMarkers:
    """Some apps send an empty text with every sample, and some repeat a trigger for as long as it is held."""

    def __init__(self, hold_s: float) -> None:
        self._hold_s, self._last_s, self._last = hold_s, -math.inf, ""

    def is_new(self, stamp_s: float, text: str) -> bool:
        if not text or not math.isfinite(stamp_s):
            return False
        held = text == self._last and 0 <= stamp_s - self._last_s < self._hold_s
        self._last_s, self._last = stamp_s, text
        return not held


def marker_column(labels: Sequence[str], setting: str) -> int | None:
    """The channel that `eeg.marker_channel` names, if the stream has it."""
    if setting and setting in labels:
        return labels.index(setting)
    return int(setting) - 1 if setting.isdecimal() and 1 <= int(setting) <= len(labels) else None


class MarkerDecoder:
    """Turns the samples of one marker stream into texts, in the same way live and in a file."""

    def __init__(self, offer: Offer, labels: Sequence[str], amplifier: str = "auto", channel: str = "") -> None:
        self._offer, self._labels = offer, labels
        self._as_sent = amplifier == "none"
        self._columns = [at for at, label in enumerate(labels) if not _BESIDE.search(label)] or [*range(len(labels))]
        # As mne-lsl sends annotations: a channel for each text, which is 0 unless that text is meant.
        self._is_one_hot = "annot" in offer.type.lower() and not offer.is_text and all(labels)
        self._column = marker_column(labels, channel) if len(labels) > 1 else None
        if self._column is None and not self._is_one_hot:
            self._column = self._value_column()
        hold_s = PROFILES[recognise(amplifier, offer.name)].hold_s
        sampled = offer.is_sampled and offer.rate_hz >= _SAMPLED_HZ  # it repeats a code with every sample
        self._held = HeldMarkers(max(hold_s, 1.5 / offer.rate_hz if sampled else 0.0))
        self._warned = False

    def texts(self, stamp_s: float, row: Sequence[Any]) -> list[str]:
        """The markers in one sample."""
        if self._column is not None:
            texts = [marker_text(row[self._column])]
        elif self._is_one_hot:
            texts = [label for label, value in zip(self._labels, row, strict=True) if value]
        else:
            texts = self._guess(stamp_s, row)
        # BrainVision RDA numbers its markers, as in `mk17=S  8`, so that no two would be alike.
        texts = texts if self._as_sent else [_RDA_COUNT.sub("", text) for text in texts]
        return [text for text in texts if self._held.is_new(stamp_s, text)]

    def _value_column(self) -> int | None:
        named = ([at for at in self._columns if words.search(self._labels[at])] for words in _VALUES)
        found = next(filter(None, named), self._columns)
        return found[0] if len(found) == 1 else None

    def _guess(self, stamp_s: float, row: Sequence[Any]) -> list[str]:
        """The first channel that holds something other than a time."""
        filled = [at for at in self._columns if _says_something(row[at], stamp_s)]
        if not filled:
            return []
        first, is_text = filled[0], self._offer.is_text
        if (len(filled) > 1 or not is_text) and not self._warned:
            self._warned = True
            log.warning(
                "warning: the marker stream %r has %d channels, and the first that holds something is read (now %s); "
                "to choose one, set eeg.marker_channel",
                self._offer.name,
                len(row),
                repr(self._labels[first]) if self._labels[first] else f"channel {first + 1}",
            )
        return [marker_text(row[first])]


def _says_something(value: Any, stamp_s: float) -> bool:
    text = marker_text(value).strip()
    try:
        number = float(text)
    except ValueError:
        return bool(text)
    is_time = abs(number) >= _CLOCK_FROM or (not number.is_integer() and abs(number - stamp_s) < 1.0)
    return not is_time and math.isfinite(number) and (number != 0 or isinstance(value, str | bytes))
