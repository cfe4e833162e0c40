"""Each signal as a vector of channel weights: given, from eLORETA, or through the motor ICA components."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream, standard_name
from closedloop.core.errors import InputError
from closedloop.core.rest import LeadField
from closedloop.dsp import head
from closedloop.dsp.eloreta import eloreta
from closedloop.gates.shared.ica import motor_components
from closedloop.gates.shared.working import Working
from closedloop.settings.calibration import MOTOR_NETWORK, SignalSettings, SourceSettings

_FEWEST_CHANNELS = 8
FURTHEST_MM = 25.0
"""A place that is further from every source is taken for a mistake."""


def weighted_channels(signal: SignalSettings, stream: Stream, setting: str) -> dict[int, float]:
    return {stream.index(label, setting): weight for label, weight in signal.weights.items() if weight}


def placed_channels(stream: Stream, good: list[int], own: LeadField | None, setting: str) -> list[int]:
    """The good channels that the head model knows."""
    known = {standard_name(label) for label in own.channels} if own else None
    placed = [
        index
        for index in good
        if (
            head.has_position(stream.channels[index])
            if known is None
            else standard_name(stream.channels[index]) in known
        )
    ]
    if len(placed) < _FEWEST_CHANNELS:
        raise InputError(
            f"{setting}: sources and ICA need {_FEWEST_CHANNELS} good EEG channels that the head model knows; "
            f"{stream.name!r} has {len(placed)}"
        )
    return placed


@dataclass
class SignalMaker:
    """Turns a signal's settings into weights for this person's good channels."""

    stream: Stream
    good: list[int]
    working: Working
    settings: SourceSettings
    own_head: LeadField | None
    warnings: list[str] = field(default_factory=list)
    ica_components: int | None = None

    def weights(self, name: str, signal: SignalSettings) -> Array:
        """One per channel of the stream."""
        weights = self._source(name, signal.mni_mm) if signal.mni_mm else self._given(name, signal)
        if signal.ica:
            weights[self._placed] = weights[self._placed] @ self._ica
        return weights

    def _given(self, name: str, signal: SignalSettings) -> Array:
        """A bad channel's weight goes to the others of its sign."""
        weights = np.zeros(len(self.stream.channels))
        given = weighted_channels(signal, self.stream, name)
        weights[list(given)] = list(given.values())
        for index in given:
            if self.stream.kinds[index] == "eeg" and index not in self.good:
                label = self.stream.channels[index]
                alike = np.sign(weights) == np.sign(weights[index])
                if alike.sum() == 1 and abs(given[index]) == max(map(abs, given.values())):
                    raise InputError(f"{label} is a bad channel, and the signal {name} cannot do without it")
                share, weights[index] = weights[index], 0.0
                weights[alike] *= 1 + share / (weights[alike].sum() or np.inf)
                self.warnings.append(f"the signal {name} goes without the bad channel {label}")
        return weights

    def _source(self, name: str, mni_mm: tuple[float, float, float]) -> Array:
        """Scaled so that the source's own field comes out at its largest value on the scalp."""
        distances_mm = np.linalg.norm(self._head.sources_mm - mni_mm, axis=1)
        nearest = int(distances_mm.argmin())
        if distances_mm[nearest] > FURTHEST_MM:
            raise InputError(f"signals.{name}.mni_mm is {distances_mm[nearest]:.0f} mm from the head model's cortex")
        field_uv = self._head.gain[:, nearest] - self._head.gain[:, nearest].mean()
        weights = np.zeros(len(self.stream.channels))
        weights[self._placed] = self._filters[nearest] * np.abs(field_uv).max() / (self._filters[nearest] @ field_uv)
        return weights

    @cached_property
    def _placed(self) -> list[int]:
        return placed_channels(self.stream, self.good, self.own_head, "signals")

    @cached_property
    def _head(self) -> LeadField:
        labels = tuple(standard_name(self.stream.channels[index]) for index in self._placed)
        if self.own_head:
            rows = [standard_name(label) for label in self.own_head.channels]
            return LeadField(labels, self.own_head.sources_mm, self.own_head.gain[[*map(rows.index, labels)]])
        sources_mm = head.source_grid_mm()
        return LeadField(labels, sources_mm, head.radial_field(labels, sources_mm))

    @cached_property
    def _filters(self) -> Array:
        return eloreta(self._head.gain, self.settings.regularisation)

    @cached_property
    def _ica(self) -> Array:
        """From channels to the channels rebuilt from the kept components."""
        nodes_mm = np.array([node.mni_mm for node in MOTOR_NETWORK.values()])
        distances_mm = np.linalg.norm(self._head.sources_mm[:, None] - nodes_mm, axis=2).min(axis=1)
        motor = distances_mm <= self.settings.ica_radius_mm
        mixing, unmixing = motor_components(self.working, self._placed, self._filters, motor, self.settings)
        self.ica_components = len(unmixing)
        if not len(unmixing):
            self.warnings.append("ICA found no motor component with a mu rhythm, so the signals go without ICA")
            return np.eye(len(self._placed))
        return np.asarray(mixing @ unmixing)
