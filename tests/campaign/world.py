"""One seeded episode. Messages are dropped, repeated, delayed, reordered and corrupted; clocks step; sides restart."""

import heapq
import itertools
import math
import random
from functools import cache

import numpy as np

from closedloop import load_config
from closedloop.core.channels import Stream
from closedloop.core.limits import DeviceInfo, Limits
from closedloop.core.messages import Arm, Command, Disarm, DriverState, Heartbeat, Pulse, PulseReport
from closedloop.core.records import Trial
from closedloop.core.rest import Resources
from closedloop.engine.engine import Engine
from closedloop.engine.io import Block, Job, JobDone, Resume, Tick
from closedloop.safety.device import Device, Ledger, RefusedError
from closedloop.safety.interlock import Interlock
from drivers.ledger import Entry
from tests.campaign.checker import Evidence, violations

STEP_S, LEAD_S = 0.02, 0.03
STREAM = Stream.from_labels("campaign", 250, ["C3", "C4"])
SAMPLES = np.random.default_rng(0).normal(0, 10, (97, 5, 2)).astype(np.float32)
TRAINS = {"motor_threshold": 40.0, "train_pause_s": 2.0, "min_interval_s": 0.055}


@cache
def settings(trains, own_is_tighter):
    """Each limit is the tighter one on one side only, so that the other side's check cannot stand in for it."""
    pace = TRAINS if trains else {"min_interval_s": 1.05}
    loose = {**pace, "max_intensity": 90.0, "max_pulses": 500, "x_mm": (-12.0, 12.0)}
    tight = {**pace, "max_intensity": 52.0, "max_pulses": 60 if trains else 9, "x_mm": (-5.0, 5.0)}
    tight |= {} if trains else {"min_interval_s": 1.6}
    own, daemons = (tight, loose) if own_is_tighter else (loose, tight)
    overrides = {"stages": [{"kind": "stimulation", "measure": [], "pulses": 1000}], "safety": daemons}
    overrides |= {"timing.jitter_s": 0, "timing.lead_s": LEAD_S, "onset.source": "driver", "target.intensity": 52}
    info = DeviceInfo(
        name="coil", simulated=False, intensity_unit="", max_intensity=100, reach_mm=18, limits=Limits(**own)
    )
    truth = {
        "intensity": 52,
        "x_mm": 5,
        "pulses": tight["max_pulses"],
        "interval_s": tight["min_interval_s"],
        "pause_s": 2,
    }
    return load_config("tep-map", overrides), info, truth


class Coil(Device):
    """It fires whatever it is given, unless it is recharging."""

    def __init__(self, world):
        self.world, self.info, self.broken_until_s = world, world.info, 0

    def fault(self):
        return "broken" * (self.world.true_s < self.broken_until_s)

    def fire(self, fire_s, target, sham):
        world = self.world
        if world.chance(0.01):
            raise RefusedError("recharging")
        world.evidence.fired.append((fire_s - world.offset_s, target))
        if world.chance(0.02):
            world.evidence.stops.append((fire_s - world.offset_s, 1e-4))
            raise OSError("no confirmation")
        return fire_s


class Disk(Ledger):
    def __init__(self, world):
        self.world, self.entry = world, Entry(pulses=0, last_unix_s=None, armed=False)

    def spent(self):
        spent = self.entry.spent(self.world.now_s, self.world.true_s)
        self.store(*spent, armed=False)
        return spent

    def store(self, pulses, last_s, *, armed):
        self.entry = Entry(
            pulses=pulses, last_unix_s=last_s - self.world.offset_s if last_s > -math.inf else None, armed=armed
        )


class World:
    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.config, self.info, self.truth = settings(seed % 4 == 3, seed // 4 % 2 == 0)
        self.hostility = self.rng.choice([0.2, 1, 1, 3])
        self.evidence, self.events = Evidence(), 0
        self.true_s = self.offset_s = self.stamp_shift_s = self.silent_until_s = self.cut_until_s = 0.0
        self.agenda, self.order, self.names = [], itertools.count(), itertools.count()
        self.journal, self.sent, self.trials, self.old = [], [], [], []
        self.coil, self.disk = Coil(self), Disk(self)
        self.driver = Interlock(self.coil, f"boot{next(self.names)}", self.disk)
        self.engine, self.link = self.new_engine(), f"link{next(self.names)}"

    @property
    def now_s(self):
        return self.true_s + self.offset_s

    def chance(self, probability):
        return self.rng.random() < probability * self.hostility

    def run(self, duration_s=40):
        self.feed(Command(action="start"))
        for step in range(round(duration_s / STEP_S)):
            self.advance((step + 1) * STEP_S)
            self.amplifier(step)
            if step % 5 == 0:
                self.post(self.to_driver, Heartbeat(link=self.link, limits=self.config.safety, device=self.info))
            if self.rng.random() < 0.04 and not self.engine.context.arming.armed:
                self.ask_to_arm()
            if self.chance(0.008):
                self.rng.choice(MISHAPS)(self)
            self.answer(self.driver.watch(self.now_s))
        self.restart_daemon()
        self.advance(self.true_s + 0.1)  # for the jobs that it hands out again
        self.evidence.recorded = {trial.attempt for trial in self.trials if trial.given}
        return violations(self.evidence, self.truth)

    def advance(self, to_s):
        while True:
            pulse = self.driver.pending
            fire_s = pulse.fire_s - self.offset_s if pulse else math.inf
            next_s = self.agenda[0][0] if self.agenda else math.inf
            if not min(fire_s, next_s) <= to_s:
                break
            self.true_s = max(self.true_s, min(fire_s, next_s))
            if fire_s <= next_s:
                stall_s = self.rng.uniform(0, 0.015) if self.chance(0.05) else 0
                self.answer(self.driver.fire(lambda _, stall_s=stall_s: self.now_s + stall_s))
            else:
                _, _, deliver, message = heapq.heappop(self.agenda)
                deliver(message)
        self.true_s = to_s

    def post(self, deliver, message):
        """The network."""
        if self.true_s < self.cut_until_s or self.chance(0.02):
            return
        for _ in range(1 + self.chance(0.05)):
            delay_s = self.rng.expovariate(1 / self.rng.choice([0.02, 0.3, 2])) if self.chance(0.05) else 0.0003
            heapq.heappush(self.agenda, (self.true_s + delay_s, next(self.order), deliver, message))

    def to_driver(self, message):
        self.events += 1
        if isinstance(message, Pulse):
            self.evidence.commands.append(
                (message.id, message.fire_s - self.offset_s, message.deadline_s - self.offset_s, message.target)
            )
        self.answer(self.driver.handle(message, self.now_s))

    def answer(self, answers):
        for message in answers:
            if isinstance(message, DriverState | PulseReport):
                self.post(self.feed, message)

    def feed(self, item):
        self.events += 1
        if isinstance(item, Command) and item.action == "arm" and self.now_s <= item.deadline_s:
            self.evidence.arms.append(self.true_s)
        self.journal.append((self.now_s, item))
        for output in self.engine.step(self.now_s, item):
            if isinstance(output, Job):
                output.run()
                heapq.heappush(
                    self.agenda, (self.true_s + 0.001, next(self.order), self.finish, (self.engine, output.id))
                )
            elif isinstance(output, Trial):
                self.trials.append(output)
            elif isinstance(output, Arm | Disarm | Pulse):
                self.sent += [output] * isinstance(output, Pulse)
                self.old.append(output)
                if isinstance(output, Pulse) and self.chance(0.04):  # a mishap while it is on its way, or waiting
                    at_s = self.true_s + self.rng.choice([0.0001, 0.002])
                    heapq.heappush(self.agenda, (at_s, next(self.order), self.rng.choice(SUDDEN), self))
                self.post(
                    self.to_driver, self.corrupt(output) if isinstance(output, Pulse) and self.chance(0.05) else output
                )

    def finish(self, job):
        if job[0] is self.engine:
            self.feed(JobDone(id=job[1]))

    def corrupt(self, pulse):
        """As a daemon with a bug would send it."""
        changes = [{"intensity": 53.0}, {"intensity": math.nan}, {"intensity": -1.0}, {"x_mm": 6.0}, {"x_mm": math.nan}]
        times = [{"fire_s": math.nan}, {"deadline_s": math.nan}]
        last = self.trials[-1] if self.trials else None
        if last and last.status == "delivered" and self.sent[-2].token == pulse.token:
            times += [{"id": last.attempt}] * 3  # a retry of what has been given
        return pulse.replace(
            **self.rng.choice([*times, *({"target": pulse.target.replace(**each)} for each in changes)])
        )

    def amplifier(self, step):
        if self.true_s < self.silent_until_s:
            self.feed(Tick())
            return
        samples = SAMPLES[step % len(SAMPLES)] * (math.nan if self.chance(0.003) else 1)
        self.feed(Block(samples, math.nan if self.chance(0.001) else self.now_s + self.stamp_shift_s))

    def ask_to_arm(self):
        self.post(self.feed, Command(action="arm", deadline_s=self.now_s + 0.2))

    def new_engine(self):
        return Engine(self.config, STREAM, None, self.info, 0, Resources())

    def stop(self, grace_s):
        self.evidence.stops.append((self.true_s, grace_s))

    def disarm_at_the_driver(self):
        self.stop(0.016)
        self.to_driver(Disarm(reason="by the operator"))

    def disarm_at_the_daemon(self):
        self.stop(LEAD_S + 0.03)  # its word may be lost, and a pulse may be on its way
        self.feed(Command(action="disarm"))

    def silence_the_amplifier(self):
        self.silent_until_s = self.true_s + 1
        self.evidence.stops.append((self.true_s + 0.25, LEAD_S + 0.03))

    def step_the_stamps(self):
        self.stamp_shift_s = self.rng.choice([-10, 10])
        self.evidence.stops.append((self.true_s + STEP_S + 0.25, LEAD_S + 0.03))
        heapq.heappush(
            self.agenda, (self.true_s + 1, next(self.order), lambda _: setattr(self, "stamp_shift_s", 0), None)
        )

    def cut_the_network(self):
        self.cut_until_s = self.true_s + 1.5

    def break_the_coil(self):
        self.stop(0.016)
        self.coil.broken_until_s = self.true_s + 0.1

    def replay_an_old_message(self):
        if self.old:
            self.to_driver(self.rng.choice(self.old[-6:]))

    def hurry(self):
        """The daemon's own pacing fails."""
        self.engine.stage._due_s = -math.inf
        self.journal.append((self.now_s, None))

    def restart_driver(self):
        self.stop(0.016)
        self.driver = Interlock(self.coil, f"boot{next(self.names)}", self.disk)

    def restart_daemon(self):
        """The journal has lost its end. The commands were written before they were sent."""
        self.stop(LEAD_S + 0.03)
        kept = max(
            [
                len(self.journal) - self.rng.randrange(30),
                1,
                *(at + 1 for at, (_, item) in enumerate(self.journal) if isinstance(item, Resume)),
            ]
        )
        self.journal, self.engine, self.trials, jobs = self.journal[:kept], self.new_engine(), [], {}
        for at_s, item in self.journal:
            if item is None:
                self.engine.stage._due_s = -math.inf
                continue
            if isinstance(item, JobDone) and item.id in jobs:
                jobs.pop(item.id).run()
            outputs = self.engine.step(at_s, item)
            jobs |= {output.id: output for output in outputs if isinstance(output, Job)}
            self.trials += [output for output in outputs if isinstance(output, Trial)]
        self.link = f"link{next(self.names)}"
        self.agenda = [entry for entry in self.agenda if entry[2] != self.feed]  # its sockets died with it
        heapq.heapify(self.agenda)
        self.feed(Resume(unrecorded=[pulse for pulse in self.sent if pulse.id > self.engine.context.attempts]))

    def reboot(self):
        self.agenda, self.stamp_shift_s, self.offset_s = [], 0, self.rng.uniform(-100, 100)
        self.restart_driver()
        self.restart_daemon()


SUDDEN = (World.disarm_at_the_driver, World.break_the_coil, World.restart_driver, World.restart_daemon)
MISHAPS = (
    World.disarm_at_the_driver,
    World.disarm_at_the_daemon,
    World.silence_the_amplifier,
    World.step_the_stamps,
    World.cut_the_network,
    World.break_the_coil,
    World.replay_an_old_message,
    World.hurry,
    World.restart_driver,
    World.restart_daemon,
    World.reboot,
)
