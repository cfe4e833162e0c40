"""Channel labels: the one place where their spellings are resolved."""

import re
from collections.abc import Container, Sequence
from typing import Literal

from closedloop.core.errors import InputError, suggest
from closedloop.core.model import Model, Positive

Kind = Literal["eeg", "eog", "ecg", "emg", "trigger", "other"]

_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_SITE = re.compile(
    r"(N|FP|AFP|AF|AFF|F|FFC|FFT|FC|FT|FCC|FTT|C|T|CCP|TTP|CP|TP|CPP|TPP|P|PPO|PO|POO|O|OI|I)(Z|\d\d?H?)"
)
_EARS = r"[AM][12](\s*[-+/,&]?\s*[AM][12])?"
_REFERENCE = re.compile(
    rf"\s*[-_:/]\s*(REF\d?|RF|AV[GER]?|AVERAGE|CAR|CMS|L[EM]|RM|(F?C|CP)Z|{_EARS}|\({_EARS}\)(/2)?)$"
)
_OFF_GRID = re.compile(
    r"[AM][12]|[LR](M|PA)|CB[12Z]|SP[12]|PG[12]|V?REF|VERTEX.*|.*MAST(OID)?.*|(LEFT|RIGHT|[LR])?[ _-]?EAR.*|E\d+"
)
_RUN_TOGETHER = re.compile(rf"{_SITE.pattern}({_SITE.pattern}|{_EARS}|REF|AVG)?")  # `CP 6`, `C3M2`
_KINDS: dict[Kind, re.Pattern[str]] = {
    "trigger": re.compile(r"TRIG|^TRG|^STI|STATUS|MARKER|EVENT|^TTL|^SYNC|^DIGITAL|^DIN?\d"),
    "eog": re.compile(r"EOG|^([HV]EO|[LR]OC)$|^EYE"),
    "ecg": re.compile(r"E[CK]G"),
    "emg": re.compile(r"EMG|^(LEFT|RIGHT|[LR])?[ _-]?(FDI|APB|ADM|FDS|ECR|FCR)"),
    "other": re.compile(
        r"^(ACC|AUX|BIP|EXG(?! CHANNEL)|GSR|GYR|MISC|PHOTIC|PLETH|PPG|RESP|S[AP]O2|TEMP(?!ORAL))|\bDC\d|^OTHER$"
        r"|^(EEG)?[ _-]*(A2-A1|A1-A2)|\bAUX\b"
        # Motion, and the body's other signals.
        r"|ACCEL|GYRO|MAGNETO|^MAG[ _-]?[XYZ]|QUAT|^[XYZ]([ _-]?(DIR|AXIS))?$|^(ROLL|PITCH|YAW|IMU)\b|^ANALOG"
        r"|^(EDA|BVP|PULSE)\b|HEART|BREATH|GAZE|PUPIL|PHOTO|AUDIO|BUTTON"
        # What a headset says of itself.
        r"|COUNT(ER)?\b|COUNTER|^CNT|PACK(ET|AGE)|^SAMPLE|^SEQ|INDEX|^TIME|STAMP|BATT|QUALITY|^[CE]Q\b|^[CE]Q_|_CQ$"
        r"|RSSI|^LINK\b|VALID|INTERPOLATED|IMPEDANCE|(^|[ _-])IMP($|[ _-])|SATURAT"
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


def is_electrode(label: str) -> bool:
    """Whether it is named as a scalp or ear electrode is, against whichever reference: `C3`, `M1`, `E7`, `Fp1-F7`."""
    text = label.strip().upper()
    words = re.split(r"[-_:/. ()]+", re.sub(r"^(EEG[ _-]*|POL )", "", text))
    return bool(
        re.match(r"EEG[ _-]*\w", text)
        or any(map(_SITE.fullmatch, words))
        or any(map(_OFF_GRID.fullmatch, (words[0], text)))
        or _RUN_TOGETHER.fullmatch("".join(words))
    )


def kind_of(label: str, declared: str = "") -> Kind:
    """A channel's kind. The label comes first, since amplifiers declare triggers as EEG."""
    for text in (label, declared):
        for kind, pattern in _KINDS.items():
            if pattern.search(text.strip().upper()):
                return kind
    return "eeg"


class Stream(Model):
    """The description of a stream of samples: its channels and its rate."""

    name: str
    """The name of the LSL stream or of the recording."""
    rate_hz: Positive
    """The sampling rate that it declares."""
    channels: tuple[str, ...]
    """The label of each channel, as the stream spells it."""
    kinds: tuple[Kind, ...]
    """The kind of each channel."""
    virtual: bool = False
    """Whether it comes from a virtual subject, and not from a person."""

    @classmethod
    def from_labels(cls, name: str, rate_hz: float, labels: Sequence[str], declared: Sequence[str] = ()) -> "Stream":
        """Describe a stream, and work out each channel's kind from its label.

        Use it to make a `Window` in a test of your own gate or measure.

        Args:
            name: The stream's name.
            rate_hz: Its sampling rate.
            labels: The label of each channel.
            declared: The type that the amplifier declares for each channel. It counts where the label tells nothing.
        """
        kinds = map(kind_of, labels, declared or [""] * len(labels))
        return cls(name=name, rate_hz=float(rate_hz), channels=tuple(labels), kinds=tuple(kinds))

    def with_kinds(self, kinds: dict[int, Kind]) -> "Stream":
        return self.replace(kinds=tuple(kinds.get(index, own) for index, own in enumerate(self.kinds)))

    def of_kind(self, kind: Kind) -> list[int]:
        """List the indices of the channels of one kind.

        Args:
            kind: The kind, such as `"eeg"`.
        """
        return [index for index, own in enumerate(self.kinds) if own == kind]

    def good_eeg(self, bad: Container[int]) -> list[int]:
        """The indices of the EEG channels that are not among the bad ones."""
        return [index for index in self.of_kind("eeg") if index not in bad]

    def matches(self, label: str) -> list[int]:
        """List the indices of the channels that a label may mean.

        Args:
            label: A label in any spelling. `C3` also finds `EEG C3` and `c3-A2`. One exact match comes alone.
        """
        if self.channels.count(label) == 1:
            return [self.channels.index(label)]
        wanted = standard_name(label).upper()
        return [index for index, own in enumerate(self.channels) if standard_name(own).upper() == wanted]

    def index(self, label: str, setting: str) -> int:
        """Find the index of the one channel that a label means.

        Args:
            label: A label in any spelling, as for `matches`.
            setting: The name of whatever asks for the channel. An error message begins with it.

        Raises:
            InputError: No channel matches, or more than one does.
        """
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
