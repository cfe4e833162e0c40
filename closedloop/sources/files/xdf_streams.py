"""Which streams of an XDF file hold the EEG and the markers, and what their descriptions say."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from closedloop.core.channels import kind_of
from closedloop.core.errors import InputError
from closedloop.core.sizes import check_stream
from closedloop.settings.rig import AmplifierSettings
from closedloop.sources.choosing import MissingStreamError, Offer, described, matching, selector
from closedloop.sources.labelling import Declared
from closedloop.sources.markers import MarkerDecoder
from closedloop.sources.recording import Markers

log = logging.getLogger("closedloop")
_FEWEST_SAMPLES = 3
_ELECTRICAL = ("", "emg", "exg", "signal", "signals", "data", "raw", "unknown")


class Contents:
    """The streams of a file, by their numbers in it."""

    def __init__(self, path: Path, infos: Mapping[int, Mapping[str, Any]], settings: AmplifierSettings) -> None:
        self._path, self._settings = path, settings
        self._numbers, self._offers = list(infos), [_offer(number, info) for number, info in infos.items()]
        self._found = self._candidates()
        self.candidates = [self._numbers[at] for at in self._found]
        """Those that may be the EEG. Which of them hold samples shows only when they are read."""
        self.marking = []
        for at, offer in enumerate(self._offers):
            if at in self._found:
                check_stream(offer.name, offer.channels, offer.rate_hz)
            elif offer.holds_markers:
                self.marking.append(self._numbers[at])
            elif not offer.is_sampled:
                log.warning("warning: %s: %s is not read, since its type is not Markers", path, self._listed([at]))

    def choose(self, samples: Mapping[int, int]) -> int:
        """The EEG's number, given how many samples each candidate holds."""
        filled = [at for at in self._found if samples[self._numbers[at]] >= _FEWEST_SAMPLES]
        if len(filled) > 1:
            names = " and ".join(repr(selector(self._offers, at, "eeg")) for at in filled)
            raise InputError(f"{self._path} holds more than one stream that may be the EEG: {names}; set eeg.stream")
        if not filled:
            name = self._offers[self._found[0]].name
            raise InputError(f"{self._path}: the stream {name!r} holds no samples to speak of")
        if not self._settings.stream and self._offers[filled[0]].type.lower() != "eeg":
            log.warning("warning: %s has no stream of type EEG, so %s is read", self._path, self._listed(filled))
        return self._numbers[filled[0]]

    def declared(self, number: int, info: Mapping[str, Any]) -> Declared:
        offer = self._offers[self._numbers.index(number)]
        labels, types, units, factors = (
            _channel_field(info, offer.channels, key) for key in ("label", "type", "unit", "scaling_factor")
        )
        # BrainVision RDA counts its markers there, and the counts would pass for trigger codes.
        types = ["counter" if label == "MkIdx" else own for label, own in zip(labels, types, strict=True)]
        is_integer = str(_child(info, "channel_format")).startswith("int")
        return Declared(self._path.name, offer.rate_hz, labels, types, units, offer.name, factors * is_integer)

    def markers(self, number: int, stream: Mapping[str, Any]) -> Markers:
        """With their stamps."""
        offer, settings = self._offers[self._numbers.index(number)], self._settings
        labels = _channel_field(stream["info"], offer.channels, "label")
        decoder = MarkerDecoder(offer, labels, settings.amplifier, settings.marker_channel)
        rows = zip(stream["time_stamps"].tolist(), stream["time_series"], strict=True)
        markers = [(stamp_s, text) for stamp_s, row in rows for text in decoder.texts(stamp_s, row)]
        if offer.channels > 1 and len(stream["time_stamps"]) and not markers:
            log.warning(
                "warning: %s: the samples of %r give no markers; see eeg.marker_channel", self._path, offer.name
            )
        return markers

    def _candidates(self) -> list[int]:
        wanted, path = self._settings.stream, self._path
        found = matching(self._offers, wanted, "eeg")
        if found and not self._offers[found[0]].is_sampled:
            problem = f"{self._listed(found)} is not a stream of regularly sampled numbers"
            raise InputError(f"{path}: {problem}; the file holds {self._listed()}")
        if wanted and not found:
            raise MissingStreamError(f"eeg.stream: {path} has no stream {wanted!r}, but {self._listed()}")
        sampled = [at for at, offer in enumerate(self._offers) if offer.is_sampled and not offer.holds_markers]
        if not (found or sampled):
            raise InputError(f"{path} holds no stream of regularly sampled numbers, but {self._listed()}")
        possible = [at for at in sampled if _may_be_electrodes(self._offers[at].type.lower())]
        found = found or [at for at in possible if kind_of(self._offers[at].name) == "eeg"] or possible
        if not found:
            raise InputError(f"{path} holds no stream of type EEG, but {self._listed()}; set eeg.stream to read one")
        return found

    def _listed(self, only: list[int] | None = None) -> str:
        return described(self._offers, "eeg", only)


def _may_be_electrodes(kind: str) -> bool:
    return "eeg" in kind or kind in _ELECTRICAL


def _offer(number: int, info: Mapping[str, Any]) -> Offer:
    name, kind, source_id, host = (info.get(key) or "" for key in ("name", "type", "source_id", "hostname"))
    is_text = info["channel_format"] == "string"
    return Offer(name, kind, info["channel_count"], info["nominal_srate"], is_text, source_id, host, str(number))


def _channel_field(info: Mapping[str, Any], count: int, key: str) -> list[str]:
    """One text per channel. The description may be missing, or of the wrong length."""
    listed = _child(_child(info, "desc"), "channels")
    channels = [*(listed.get("channel", []) if isinstance(listed, dict) else []), *[None] * count][:count]
    return [str(_child(each, key) or "") for each in channels]


def _child(node: Any, key: str) -> Any:
    return (node.get(key) or [None])[0] if isinstance(node, dict) else None
