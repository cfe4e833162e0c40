"""A stage's gates together, and the shuffled deck of its conditions and theirs."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np

from closedloop.core.records import Trial, Values
from closedloop.core.rest import Rest
from closedloop.core.status import Level
from closedloop.engine.io import Job
from closedloop.engine.jobs import describe_failure
from closedloop.engine.services import Services
from closedloop.gates.base import Host
from closedloop.gates.monitor import Monitor
from closedloop.protocol import registry
from closedloop.stages.resolved import ResolvedStage

_GROSS_WINDOW_S = 0.5
_GROSS_FACTOR = 30.0
_PULSE_CLEARS_S = _GROSS_WINDOW_S + 0.05


class Gating:
    """Says when a pulse may come, and deals each trial's condition."""

    def __init__(self, stage: ResolvedStage, services: Services, rng: np.random.Generator) -> None:
        self._stage, self._services, self._feed, self._rng = stage, services, services.feed, rng
        self.gates = registry.gates_of(stage)
        for gate in self.gates:
            registry.load(gate)
            gate.feed = self._feed
            gate.check_feed()
        self._on_eeg = [gate for gate in self.gates if gate.needs_calibration]
        self._others = [gate for gate in self.gates if not gate.needs_calibration]
        for gate in (*self.gates, *registry.watchers_of(stage)):
            services.channels.required |= gate.required_channels(self._feed.stream, services.calibrator.own_head)
        self._window_s = max((gate.window_s for gate in self.gates), default=0.0)
        self.columns = [*(column for gate in self.gates for column in gate.columns), *["sham"] * bool(stage.sham)]
        self._deck: list[tuple[Any, ...]] = []
        self._monitor: Monitor | None = None
        self._bad = self._feed.signal.bad
        self._phase_deg: float | None = None
        self.variant = 0
        """The next trial's condition, by its place among the stage's."""
        self.sham = False

    def begin(self) -> None:
        self._attach()
        self._deal()

    def restore(self) -> None:
        """In place of `begin`, and before `deal_after`."""
        self._attach()

    def deal_after(self, given: Sequence[Trial]) -> None:
        """Take those trials' cards out of their rounds, and deal the next. A trial that shows none takes the top."""
        for trial in given:
            if not any(self._shows(trial, card) for card in self._deck):
                self._shuffle()
            if places := [place for place, card in enumerate(self._deck) if self._shows(trial, card)]:
                self._deck.append(self._deck.pop(places[-1]))
            self._deal()
        self._deal()

    def _shows(self, trial: Trial, card: tuple[Any, ...]) -> bool:
        variant, sham, *conditions = card
        return (
            trial.condition in ("", self._stage.variants[variant].condition)
            and trial.values.get("sham", sham) == sham
            and all(gate.was_dealt(each, trial) for gate, each in zip(self.gates, conditions, strict=True))
        )

    def spent(self) -> None:
        """A pulse was given. After a refused one, the condition stands."""
        for gate in self.gates:
            gate.spent()
        self._deal()

    def resume(self) -> None:
        for gate in self.gates:
            gate.spent()  # a cue from before is of no use

    def aim(self, phase_deg: float | None) -> None:
        self._phase_deg = phase_deg
        if phase_deg is not None:
            for gate in self.gates:
                gate.aim(phase_deg)

    def update(self) -> None:
        """Keep the states and their usual values up to date."""
        monitor = self._monitor
        if monitor is None:
            return
        if self._feed.signal.bad != self._bad and (calibration := self._services.calibrator.calibration):
            # The filters give weight to a channel that has gone bad: fit them again without it.
            self._monitor = None
            self._refit(calibration.rest)
            return
        while monitor.take_hop():
            for gate in self.gates:
                gate.update()
        if any(gate.gave_up for gate in self.gates):
            self._deal()

    def offer(self, fire_s: float, until_s: float, waited_s: float) -> float | str:
        """When to fire, from `fire_s` to `until_s`; or what is being waited for."""
        monitor, signal = self._monitor, self._feed.signal
        for gate in self._others:
            if isinstance(answer := gate.offer(fire_s, waited_s), str):
                return answer
        if not self._on_eeg:
            artefact = gross_artefact(self._services, self._stage)
            return f"usable EEG: {artefact}" if artefact else fire_s
        if monitor is None or signal.bad != self._bad:
            return "the calibration's result"
        if cause := monitor.spoilt(signal.ring.end, self._window_s):
            return f"a window free of {cause}"
        for gate in self._on_eeg:
            later_s = self._stage.variants[self.variant].pattern.aimed_s if gate.needs_precision else 0.0
            answer = gate.offer(fire_s + later_s, waited_s)
            if isinstance(answer, str):
                return answer
            if answer - later_s > until_s:
                return gate.moment
            fire_s = max(fire_s, answer - later_s)
        return fire_s if monitor.newest_are_steady() else "a window free of a blink or a jump"

    def states(self, fire_s: float) -> Values:
        states: Values = {"sham": float(self.sham)} if self._stage.sham else {}
        for gate in self.gates:
            states |= gate.states(fire_s)
        return states

    def levels(self) -> list[Level]:
        return [level for gate in self.gates for level in gate.levels()] if self._monitor else []

    def _refit(self, rest: Rest) -> None:
        self._services.calibrator.fit(rest, self._attach, retry=lambda: self._refit(rest))

    def _attach(self) -> None:
        calibrated, outbox = self._services.calibrator.last, self._services.outbox
        if self._on_eeg and calibrated:
            self._monitor = Monitor(self._feed, calibrated.fits[self._stage.number], self._stage.clean.blank_s)
            self._bad = frozenset(calibrated.calibration.bad)
            while self._monitor.take_hop():
                pass  # the past is only judged: its states are among the usual values already
            for gate in self._on_eeg:
                gate.attach(self._monitor, Host(outbox.tell, outbox.emit, self._run_plugin))

    def _run_plugin(
        self, name: str, work: Callable[[], Any], then: Callable[[Any], None], otherwise: Callable[[], None]
    ) -> None:
        def failed(job: Job) -> None:
            otherwise()
            self._services.control.fail(describe_failure(job))

        self._services.jobs.submit(name, work, then, failed, timeout_s=self._stage.plugins.timeout_s, is_plugin=True)

    def _cards(self) -> list[tuple[Any, ...]]:
        shams, real = self._stage.sham_ratio
        return [
            (place, *card)
            for place, variant in enumerate(self._stage.variants)
            for card in product([True] * shams + [False] * real, *(gate.conditions(variant) for gate in self.gates))
        ]

    def _shuffle(self) -> None:
        cards = self._cards()
        self._deck = [cards[index] for index in self._rng.permutation(len(cards))]

    def _deal(self) -> None:
        """Every combination comes once before any comes again."""
        if not self._deck:
            self._shuffle()
        self.variant, self.sham, *conditions = self._deck.pop()
        for gate, condition in zip(self.gates, conditions, strict=True):
            gate.deal(condition, self._rng)
        self.aim(self._phase_deg)


def gross_artefact(services: Services, stage: ResolvedStage) -> str:
    """What makes most channels useless just now, or an empty string. Finer judgements need a gate."""
    samples, calibration = services.feed.signal.glance(_GROSS_WINDOW_S), services.calibrator.calibration
    if min(samples.shape) < 1 or len(samples) < 3 or not np.isfinite(samples).all():
        return ""
    range_uv = float(np.sort(np.ptp(samples, axis=0))[samples.shape[1] // 2])
    if range_uv == 0 and not (calibration.silent if calibration else services.device.simulated):
        return "most channels are flat or saturated"
    if services.feed.signal.ring.end - services.feed.pulse_index < _PULSE_CLEARS_S * services.feed.stream.rate_hz:
        return ""  # the swing is the last pulse's own
    limit_uv = max(stage.clean.gross_uv, _GROSS_FACTOR * (calibration.spread_uv if calibration else 0.0))
    return f"most channels swing by {range_uv:.0f} µV" if range_uv > limit_uv else ""
