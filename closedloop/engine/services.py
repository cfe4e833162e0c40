"""The engine's parts, each with one job, as a stage is handed them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from closedloop.core.channels import Stream
from closedloop.core.limits import DeviceInfo
from closedloop.core.rest import Resources
from closedloop.engine.arming import Arming
from closedloop.engine.calibrator import Calibrator
from closedloop.engine.channels import Channels
from closedloop.engine.control import Control
from closedloop.engine.jobs import Jobs
from closedloop.engine.outbox import Outbox
from closedloop.engine.pacing import Pacing
from closedloop.engine.placing import Placing, as_steered
from closedloop.engine.trials import Latest, TrialLog
from closedloop.protocol.config import Config
from closedloop.protocol.resolve import with_named_kinds
from closedloop.stages.feed import Feed
from closedloop.stages.results import Results
from closedloop.stages.tracker import Tracker


@dataclass(frozen=True)
class Services:
    """It has no state of its own, and no settings that a stage could read."""

    device: DeviceInfo
    """With what the operator's hand adds, if the coil is moved so."""
    seed: int
    confirm_s: float
    """How long the driver may take to report a pulse."""
    feed: Feed
    outbox: Outbox
    channels: Channels
    arming: Arming
    control: Control
    pacing: Pacing
    placing: Placing
    jobs: Jobs
    calibrator: Calibrator
    log: TrialLog
    latest: Latest
    results: Results

    @classmethod
    def of(
        cls, config: Config, stream: Stream, emg: Stream | None, device: DeviceInfo, seed: int, resources: Resources
    ) -> Self:
        feed = Feed(
            with_named_kinds(stream, config), config.eeg, emg, config.emg, Tracker(config.coil, config.navigator)
        )
        device = as_steered(device, config.coil, navigated=config.navigator.present)
        outbox = Outbox(feed.signal)
        arming, channels, jobs = Arming(outbox.emit, outbox.tell), Channels(feed.signal, outbox), Jobs(outbox.emit)
        control = Control(arming, outbox)
        return cls(
            device=device,
            seed=seed,
            confirm_s=config.driver.confirm_s,
            feed=feed,
            outbox=outbox,
            channels=channels,
            arming=arming,
            control=control,
            pacing=Pacing(config.safety, device, stream.rate_hz),
            placing=Placing(feed, config.coil, outbox),
            jobs=jobs,
            calibrator=Calibrator(feed.signal, channels, jobs, control, outbox, device, resources.lead_field),
            log=TrialLog(outbox),
            latest=Latest(),
            results=Results(device),
        )

    def problem(self) -> str:
        """Why the session cannot be armed now, or an empty string."""
        return self.feed.problem() or self.arming.problem(self.feed.now_s)

    def rng(self, *purpose: int) -> np.random.Generator:
        """One generator per purpose, so that the fast and the slow path never share one."""
        return np.random.default_rng([self.seed, *purpose])
