"""Pulses and stage changes as markers for other programs, each a JSON object."""

import json
from collections.abc import Callable, Sequence

from closedloop.blinding.screen import BlindScreen, Screen
from closedloop.core.messages import Pulse, PulseReport
from closedloop.core.records import Event, Summary, Trial
from closedloop.engine.attempt import trial_of
from closedloop.engine.io import Input, Output
from closedloop.session.stimuli import stimuli_of


class MarkerPublisher:
    """Publishes the daemon's LSL markers."""

    def __init__(self, push: Callable[[str, float], None], screen: Screen | None = None) -> None:
        self._push, self._screen, self._stage = push, screen or Screen(), 0
        self._pulse: Pulse | None = None

    def follow(self, at_s: float, item: Input, outputs: Sequence[Output]) -> None:
        """A pulse is published when the driver reports it, and stamped with the time at which it fired."""
        if isinstance(item, PulseReport):
            self._publish_pulse(item.id, item.status, item.fired_s)
        for output in outputs:
            match output:
                case Pulse():
                    self._pulse = output
                case Trial():
                    self._publish_pulse(output.attempt, output.status, None)  # if no report came
                case Event(kind="stage"):
                    self._stage = int(output.text.partition(" ")[0])
                    self._publish(at_s, type="stage", stage=self._screen.record(output).text)
                case Summary():
                    self._publish(at_s, type="end", stop_reason=output.stop_reason)

    def _publish_pulse(self, attempt: int, status: str, fired_s: float | None) -> None:
        pulse = self._pulse
        if pulse is None or pulse.id != attempt:
            return
        self._pulse = None
        if status != "refused":
            at_s = fired_s if fired_s is not None and abs(fired_s - pulse.fire_s) < 1 else pulse.fire_s
            self._publish_stimuli(pulse, at_s, status)

    def _publish_stimuli(self, pulse: Pulse, first_s: float, status: str) -> None:
        """A blind session shows only the test pulse, since the others would tell the condition."""
        blind, fields = isinstance(self._screen, BlindScreen), self._screen.pulse(pulse, self._stage)
        trial = trial_of(pulse, self._stage, first_s)
        for each in stimuli_of(trial):
            if blind and each.role != "pulse":
                continue
            own = fields if each.target else {}
            if each.target and pulse.pattern and not blind:
                own = fields | dict(each.target) | {"number": each.number, "pulses": trial.pulses}
            self._publish(each.onset, type=each.role, attempt=pulse.id, status=status, **own)

    def _publish(self, at_s: float, **fields: object) -> None:
        self._push(json.dumps(fields), at_s)
