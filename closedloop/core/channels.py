"""Channel labels: the one place where their spellings are resolved."""

import re
from collections.abc import Sequence
from typing import Literal

from closedloop.core.errors import InputError, suggest
from closedloop.core.model import Model, Positive

Kind = Literal["eeg", "eog", "ecg", "emg", "trigger", "other"]

_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_SITE = re.compile(
    r"(N|FP|AFP|AF|AFF|F|FFC|FFT|FC|FT|FCC|FTT|C|T|CCP|TTP|CP|TP|CPP|TPP|P|PPO|PO|POO|O|OI|I)(Z|\d\d?H?)"
)
_REFERENCE = re.compile(r"\s*-\s*(REF|AVG?|LE|[AM][12])$")
_KINDS: dict[Kind, re.Pattern[str]] = {
    "trigger": re.compile(r"TRIG|^STI|STATUS|MARKER|EVENT|^TTL|^SYNC"),
    "eog": re.compile(r"EOG|^([HV]EO|[LR]OC)$|^EYE"),
    "ecg": re.compile(r"E[CK]G"),
    "emg": re.compile(r"EMG|^(LEFT|RIGHT|[LR])?[ _-]?(FDI|APB|ADM|FDS|ECR|FCR)"),
    "other": re.compile(
        r"^(ACC|AUX|BIP|EXG|GSR|GYR|MISC|PHOTIC|PLETH|PPG|RESP|S[AP]O2|TEMP)|\bDC\d|COUNTER|^OTHER$|A2-A1|A1-A2"
    ),
}


def standard_name(label: str) -> str:
    """The 10-05 spelling of `Fc1.`, `EEG C3`, `C3-A2` or `T3`. Any other label is only trimmed."""
    bare = _REFERENCE.sub("", re.sub(r"^EEG[ _-]*", "", label.strip().upper()).rstrip(". "))
    bare = _OLD_NAMES.get(bare, bare)
    if not _SITE.fullmatch(bare):
        return label.strip()
    return bare.replace("FP", "Fp").replace("Z", "z").replace("H", "h")


def is_site(label: str) -> bool:
    """Whether it is spelt like a 10-05 electrode."""
    return bool(_SITE.fullmatch(standard_name(label).upper()))


def kind_of(label: str, declared: str = "") -> Kind:
    """A channel's kind. The label comes first, since amplifiers declare triggers as EEG."""
    for text in (label, declared):
        for kind, pattern in _KINDS.items():
            if pattern.search(text.strip().upper()):
                return kind
    return "eeg"


class Stream(Model):
    """What is known about a stream of samples before the first one arrives."""

    name: str
    rate_hz: Positive
    channels: tuple[str, ...]
    kinds: tuple[Kind, ...]
    virtual: bool = False
    """It comes from a virtual subject, and not from a person."""

    @classmethod
    def from_labels(cls, name: str, rate_hz: float, labels: Sequence[str], declared: Sequence[str] = ()) -> "Stream":
        kinds = map(kind_of, labels, declared or [""] * len(labels))
        return cls(name=name, rate_hz=float(rate_hz), channels=tuple(labels), kinds=tuple(kinds))

    def with_kinds(self, kinds: dict[int, Kind]) -> "Stream":
        return self.replace(kinds=tuple(kinds.get(index, own) for index, own in enumerate(self.kinds)))

    def of_kind(self, kind: Kind) -> list[int]:
        return [index for index, own in enumerate(self.kinds) if own == kind]

    def matches(self, label: str) -> list[int]:
        if self.channels.count(label) == 1:
            return [self.channels.index(label)]
        wanted = standard_name(label).upper()
        return [index for index, own in enumerate(self.channels) if standard_name(own).upper() == wanted]

    def index(self, label: str, setting: str) -> int:
        """The column of the channel that `setting` names."""
        found = self.matches(label)
        if len(found) == 1:
            return found[0]
        if found:
            both = " and ".join(repr(self.channels[index]) for index in found)
            raise InputError(f"{setting}: {label!r} is ambiguous in {self.name!r}: it matches {both}")
        names = [standard_name(own) for own in self.channels]
        raise InputError(
            f"{setting}: no channel {label!r} in {self.name!r}, which has {', '.join(names)}{suggest(label, names)}"
        )
