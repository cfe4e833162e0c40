"""Which stream a setting means, live or in an XDF file: by `NAME`, or by `NAME@SOURCE` where several share a name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from closedloop.core.errors import InputError

_MARKING = re.compile("marker|event|annot|trig", re.IGNORECASE)


class MissingStreamError(InputError):
    """A file has no stream of the name that `eeg.stream` gives."""


@dataclass(frozen=True)
class Offer:
    """What a stream says of itself before it is opened."""

    name: str
    type: str
    channels: int
    rate_hz: float
    is_text: bool
    source_id: str = ""
    host: str = ""
    number: str = ""
    """Its number in a file."""

    @property
    def says_markers(self) -> bool:
        return bool(_MARKING.search(self.type)) or ("stim" in self.type.lower() and not self.is_sampled)

    @property
    def is_sampled(self) -> bool:
        return self.rate_hz > 0 and not self.is_text

    @property
    def holds_markers(self) -> bool:
        if self.is_text or self.says_markers:
            return True
        # Irregular numbers in several channels may as well be gaze or motion.
        return not self.is_sampled and (self.channels == 1 or bool(_MARKING.search(self.name)))

    @property
    def selectors(self) -> list[str]:
        """Each text that a setting can name it by, the plainest first."""
        return [self.name, *(f"{self.name}@{own}" for own in (self.source_id, self.host, self.number) if own)]


def matching(offers: Sequence[Offer], wanted: str, role: str) -> list[int]:
    """The streams that `wanted` may mean in that role: `eeg`, `emg` or `markers`. Empty, it means the EEG."""
    if wanted:
        found = [at for at, offer in enumerate(offers) if offer.name == wanted]
        found = found or [at for at, offer in enumerate(offers) if wanted in offer.selectors]
    else:
        found = [at for at, offer in enumerate(offers) if offer.type.lower() == "eeg"]
    # Some apps give one name to their EEG, their accelerometer and their markers.
    if role == "markers":
        return [at for at in found if offers[at].holds_markers] or found
    found = [at for at in found if offers[at].type.lower() == role] or found
    return [at for at in found if offers[at].is_sampled] or found


def selector(offers: Sequence[Offer], at: int, role: str) -> str | None:
    """The plainest text that means this stream and no other, if there is one."""
    return next((own for own in offers[at].selectors if matching(offers, own, role) == [at]), None)


def described(offers: Sequence[Offer], role: str, only: Sequence[int] | None = None) -> str:
    """For a message: each stream under the text that selects it."""
    texts = []
    for at in range(len(offers)) if only is None else only:
        offer = offers[at]
        rate = f"{offer.rate_hz:g} Hz" if offer.rate_hz else "no regular rate"
        facts = f"{offer.type or 'no type'}, {offer.channels} channels, {rate}, source {offer.source_id!r}"
        texts.append(f"{selector(offers, at, role) or offer.name!r} ({facts})")
    return ", ".join(texts) or "none"
