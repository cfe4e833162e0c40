"""One seeded episode. Messages are dropped, repeated, delayed, reordered and corrupted; clocks step; sides restart."""

import heapq
import itertools
import math
import random
from functools import partial

import numpy as np

from closedloop.core.messages import Arm, Command, Disarm, DriverState, Heartbeat, Pulse, PulseReport
from closedloop.core.records import Summary, Trial
from closedloop.engine.history import History
from closedloop.engine.io import Block, Fault, Job, JobDone, Resume, Tick
from closedloop.engine.restoring import Stored, restore_engine
from closedloop.safety.attendance import Attendance
from closedloop.safety.interlock import Interlock
from tests.campaign import mishaps
from tests.campaign.checker import Evidence, violations
from tests.campaign.devices import Coil, Disk, as_asked
from tests.campaign.mishaps import STEP_S
from tests.campaign.scenes import NOISE, SCENES, STREAM, new_engine, prepare

SAMPLES = np.random.default_rng(0).normal(0, 10, (97, 5, 3)).astype(np.float32)
_CALIBRATION = []


def work(job):
    """Every calibration is of the same resting EEG, so one fit serves them all."""
    if job.name != "the calibration":
        job.run()
        return
    job.result = fitted(job.work)


def fitted(fit, *arguments):
    if not _CALIBRATION:
        _CALIBRATION.append(fit(*arguments))
    return _CALIBRATION[0]


class World:
    def __init__(self, scene, seed):
        self.rng, self.scene = random.Random(f"{scene} {seed}"), SCENES[scene]
        self.config, self.info, self.study = prepare(scene, seed % 2 == 0)
        self.hostility = self.rng.choice(self.scene.hostilities)
        self.evidence, self.events, self.endings = Evidence(), 0, set()
        self.true_s = self.offset_s = self.stamp_shift_s = 0.0
        self.silent_until_s = self.cut_until_s = self.absent_until_s = 0.0
        self.heard_s, self.troubles_s, self.daemons_stops = {}, [], []
        self.agenda, self.order, self.names = [], itertools.count(), itertools.count()
        self.journal, self.sent, self.trials, self.old, self.told = [], [], [], [], []
        self.coil, self.disk = Coil(self), Disk(self)
        self.start_driver()
        self.start_daemon()

    @property
    def now_s(self):
        return self.true_s + self.offset_s

    def chance(self, probability):
        return self.rng.random() < probability * self.hostility

    def pulse_chance(self, probability):
        return self.chance(probability * self.scene.at_a_pulse)

    def run(self):
        self.feed(Command(action="start"))
        for step in range(round(self.scene.duration_s / STEP_S)):
            self.advance((step + 1) * STEP_S)
            self.amplifier(step)
            if step % 5 == 0:
                limits = self.engine.pacing.limits
                self.post(self.to_driver, Heartbeat(link=self.link, limits=limits, device=self.info))
            self.operator(step)
            if self.chance(0.009):
                self.rng.choice(mishaps.MISHAPS)(self)
            if self.scene.often and self.rng.random() < STEP_S / 5:
                getattr(mishaps, self.scene.often)(self)
            if self.true_s - self.heard_s.get(self.driver.link, math.inf) > 1.001 and self.coil.enabled:
                self.evidence.halts.append((self.true_s, mishaps.AT_THE_DRIVER_S))
            self.answer(self.driver.watch(self.now_s))
        mishaps.restart_daemon(self)
        self.advance(self.true_s + 0.1)  # for the jobs that it hands out again
        for at_s, grace_s in self.daemons_stops:  # the driver knows of those that met a sound network
            if not any(at_s - 0.3 <= each <= at_s + grace_s for each in self.troubles_s):
                self.evidence.halts.append((at_s, grace_s))
        self.evidence.recorded = {trial.attempt for trial in self.trials if trial.given}
        return violations(self.evidence, self.study)

    def advance(self, to_s):
        while True:
            fire_s = self.driver.due_s - self.offset_s
            next_s = self.agenda[0][0] if self.agenda else math.inf
            if not min(fire_s, next_s) <= to_s:
                break
            self.true_s = max(self.true_s, min(fire_s, next_s))
            if fire_s <= next_s:
                stall_s = self.rng.uniform(0, 0.015) if self.pulse_chance(0.05) else 0
                self.answer(self.driver.fire(lambda _, stall_s=stall_s: self.now_s + stall_s))
            else:
                _, _, deliver, message = heapq.heappop(self.agenda)
                deliver(message)
        self.true_s = to_s

    def later(self, delay_s, deliver, message):
        heapq.heappush(self.agenda, (self.true_s + delay_s, next(self.order), deliver, message))

    def stop(self, grace_s, after_s=0.0):
        self.evidence.stops.append(stop := (self.true_s + after_s, grace_s))
        (self.evidence.halts if grace_s == mishaps.AT_THE_DRIVER_S else self.daemons_stops).append(stop)

    def post(self, deliver, message):
        """The network."""
        if self.true_s < self.cut_until_s or self.chance(0.02):
            self.troubles_s += [self.true_s] * isinstance(message, Disarm)
            return
        for _ in range(1 + self.chance(0.05)):
            delay_s = self.rng.expovariate(1 / self.rng.choice([0.02, 0.3, 2])) if self.chance(0.05) else 0.0003
            self.troubles_s += [self.true_s] * (isinstance(message, Disarm) and delay_s > 0.0003)
            self.later(delay_s, deliver, message)

    def amplifier(self, step):
        if self.true_s < self.silent_until_s:
            self.feed(Tick())
            return
        samples = SAMPLES[step % len(SAMPLES)] * (math.nan if self.chance(0.003) else 1)
        self.feed(Block(samples, math.nan if self.chance(0.001) else self.now_s + self.stamp_shift_s))

    def operator(self, step):
        """Arms whenever the coil is disarmed, mostly from a console, and takes a few seconds over a hold."""
        engine, present = self.engine, self.true_s >= self.absent_until_s
        if present and step % 25 == 0:
            self.evidence.sightings.append(self.true_s)
            self.attendance.see_console(self.now_s)
        if problem := self.attendance.problem(self.now_s, armed=engine.arming.armed_or_asked):
            self.endings.add("no console")
            self.feed(Fault(reason=problem))
        if self.rng.random() < 0.04 and not engine.arming.armed:
            request = Command(action="arm", deadline_s=self.now_s + 0.2)
            self.post(self.hear_arm, (request, present and self.rng.random() < 0.8))
        if self.rng.random() < 0.02 and engine.control.paused:
            self.post(self.feed, Command(action=self.rng.choice(["resume", "start", "pause"])))

    def hear_arm(self, message):
        (request, by_console), arming = message, self.engine.arming
        was_armed = arming.armed_or_asked
        self.feed(request)
        if self.now_s <= request.deadline_s:
            self.evidence.arms.append((self.true_s, by_console))
            self.attendance.arm(self.now_s, by_console=by_console, was_armed=was_armed)

    def to_driver(self, message):
        self.events += 1
        if isinstance(message, Pulse):
            self.evidence.commands.append(as_asked(message, self.offset_s))
        elif isinstance(message, Disarm):
            self.evidence.halts.append((self.true_s, mishaps.AT_THE_DRIVER_S))
        elif isinstance(message, Heartbeat):
            self.heard_s[message.link] = self.true_s
        self.answer(self.driver.handle(message, self.now_s))

    def answer(self, answers):
        for message in answers:
            if isinstance(message, DriverState):
                self.post(self.hear_state, (message, self.coil.discharges[: self.coil.read]))
            elif isinstance(message, PulseReport):
                self.post(self.feed, message)

    def hear_state(self, message):
        state, discharges = message
        for discharge in discharges:
            if "protocol" not in discharge.told_s and not self.engine.summary:
                discharge.told_s["protocol"] = self.true_s + mishaps.AT_THE_DRIVER_S
                self.told.append((len(self.journal), discharge))
        self.feed(state)

    def feed(self, item):
        self.events += 1
        if isinstance(item, Command) and item.action == "resume":
            self.evidence.resumes.append(self.true_s)
        outputs = self.engine.step(self.now_s, item)
        self.journal.append((item, outputs))
        for output in outputs:
            if isinstance(output, Job):
                work(output)
                self.later(0.001, self.finish, (self.engine, output.id))
            elif isinstance(output, Trial):
                self.trials.append(output)
            elif isinstance(output, Summary):
                self.endings.add(output.stop_reason)
            elif isinstance(output, Arm | Disarm | Pulse):
                self.send(output)

    def send(self, message):
        self.old.append(message)
        if isinstance(message, Pulse):
            self.sent.append(message)
            if self.pulse_chance(0.05):
                self.later(self.rng.choice([0.0001, 0.002]), self.rng.choice(mishaps.SUDDEN), self)
            if message.pattern and self.pulse_chance(0.3):
                during_s = message.fire_s - self.now_s + self.rng.uniform(0, message.duration_s)
                self.later(during_s, self.rng.choice(mishaps.MID_PATTERN), self)
            message = mishaps.corrupt(self, message) if self.pulse_chance(0.05) else message
        self.post(self.to_driver, message)

    def finish(self, job):
        if job[0] is self.engine:
            self.feed(JobDone(id=job[1]))

    def start_driver(self):
        for discharge in self.coil.discharges[self.coil.read :]:  # the last one died before it could read them
            del discharge.told_s["driver"]
        self.coil.discharges, self.coil.read, self.coil.enabled = [], 0, False
        self.driver = Interlock(self.coil, f"boot{next(self.names)}", self.disk)

    def start_daemon(self):
        self.engine, self.attendance = new_engine(self.scene, self.config, self.info), Attendance()
        self.daemons_stops = [each for each in self.daemons_stops if sum(each) < self.true_s]  # it took them with it
        self.link, self.trials = f"link{next(self.names)}", []
        sockets = (self.feed, self.hear_arm, self.hear_state)  # the last one's died with it
        self.agenda = [entry for entry in self.agenda if entry[2] not in sockets]
        heapq.heapify(self.agenda)

    def resume_daemon(self):
        """The journal has lost its end. The commands were written before they were sent."""
        resumes = [at + 1 for at, (item, _) in enumerate(self.journal) if isinstance(item, Resume)]
        kept = max([len(self.journal) - self.rng.randrange(30), 1, *resumes])
        while self.told and self.told[-1][0] >= kept:
            del self.told.pop()[1].told_s["protocol"]
        self.journal, history = self.journal[:kept], History(STREAM.rate_hz, self.config.eeg.delay_s)
        for item, outputs in self.journal:
            if isinstance(item, Block):
                history.take_block(len(item.samples), item.stamp_s, emg=item.emg)
            for entry in (item, *outputs):
                history.take(entry)
        self.start_daemon()
        self.trials = list(history.trials)
        blocks = [item.samples for item, _ in self.journal if isinstance(item, Block)]
        samples, calibrator = np.concatenate(blocks or [NOISE.samples]), self.engine.services.calibrator
        calibrator._work = partial(fitted, calibrator._work)
        restore_engine(self.engine, history, Stored(lambda start, stop: samples[start:stop], lambda _: NOISE))
        self.feed(Resume(unrecorded=[pulse for pulse in self.sent if pulse.id > history.attempts], away_s=0.0))
