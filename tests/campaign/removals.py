"""Each guard as the code that can be taken out. A guard that another backs up goes out with it."""

from closedloop.engine.arming import Arming
from closedloop.engine.calibrating import Calibrating
from closedloop.engine.commands import Commands
from closedloop.engine.engine import Engine
from closedloop.engine.next_pulse import NextPulse
from closedloop.engine.pacing import Pacing
from closedloop.engine.restoring import _Restoring
from closedloop.engine.sequence import StageSequence
from closedloop.engine.stimulating import Stimulating
from closedloop.safety import approvals, guard, steps, trains
from closedloop.safety.approvals import Stretch
from closedloop.safety.attendance import Attendance
from closedloop.safety.guard import Guard
from closedloop.safety.interlock import Interlock
from closedloop.stages.signal import Signal
from drivers.ledger import Entry
from tests.campaign import checker as rule

FAST, SINGLE, SMALL, MIXED = "a fast train", "single pulses", "a small budget", "mixed trains"
PATTERNS, THETA, NERVE = "mixed patterns", "theta-burst", "a nerve after"
ROUGH, UNASKED = "faults at each pulse", "unasked discharges"
NO_CHECK_OF_A_DOSE = [
    (NextPulse, "__init__", "self._pacing.target_refusal(plan.target)", "''"),
    (Interlock, "_tighten", "guard.tighten(limits)", "pass"),
]
NO_LAST_BUDGET_CHECK = (Stimulating, "_plan_is_stale", "self._pulses_at_plan != self._pacing.pulses", "False")
NO_COPY_OF_THE_DRIVERS_LIMITS = (Pacing, "__init__", "Guard(device.limits,", "Guard(limits,")
NO_OBSTACLE = (StageSequence, "end", "results.no_target(variant)", "''")

# By name: what must then be found, in which episodes, and the edits.
REMOVALS = {
    "the driver's armed state and token": (
        rule.DISARMED,
        ROUGH,
        [(Interlock, "_schedule", "not self.armed or not current", "False")],
    ),
    "a disarm cancels the waiting pulse": (
        rule.DISARMED,
        ROUGH,
        [(Interlock, "disarm", "self.pending, None", "None, self.pending if 'operator' in reason else None")],
    ),
    "the device's faults": (rule.DISARMED, SINGLE, [(Interlock, "_problem", "self._device.fault()", "''")]),
    "a disarm after an unconfirmed pulse": (
        rule.DISARMED,
        ROUGH,
        [
            (Interlock, "_give_up", "*self.disarm(report.reason)", "*[]"),
            (Arming, "disarm", "if self.armed_or_asked:", "if self.armed_or_asked and 'unconfirmed' not in reason:"),
        ],
    ),
    "a request to arm expires": (
        rule.DISARMED,
        SMALL,
        [(Commands, "_arm", "not self._feed.now_s <= command.deadline_s", "False")],
    ),
    "the daemon's armed state": (
        rule.DISARMED,
        SINGLE,
        [
            (Arming, "disarm", "self.armed, self._asked_s, self.reason = False, None, reason", "pass"),
            (Arming, "disarm", "self._emit(Disarm(reason=reason))", "pass"),
        ],
    ),
    "stale or future EEG": (
        rule.DISARMED,
        SINGLE,
        [(Signal, "problem", "-_MAX_AHEAD_S <= age_s <= self._settings.stale_s", "True")],
    ),
    "the deadline": (rule.LATE, ROUGH, [(Interlock, "fire", "not now_s - due_s <= step.tolerance_s", "False")]),
    "rising ids": (rule.TWICE, ROUGH, [(Interlock, "_schedule", "pulse.id <= self._last_id", "False")]),
    "the driver's own limits": (
        rule.TARGET,
        ROUGH,
        [(Interlock, "_refusal", "self._own.refusal(pulse.fire_s, pulse.target, pulse.pattern)", "''")],
    ),
    "the daemon's limits, in the driver": (
        rule.TARGET,
        ROUGH,
        [(Interlock, "_refusal", "self._protocol.refusal(pulse.fire_s, pulse.target, pulse.pattern)", "''")],
    ),
    "the daemon's own check of the interval": (
        rule.TOO_SOON,
        SINGLE,
        [(NextPulse, "_moment", "self._pacing.too_soon(moment, self.plan.target, self.pattern)", "''")],
    ),
    "the daemon's budget": (
        rule.BUDGET,
        SMALL,
        [(Stimulating, "_adopt", "pacing.budget_refusal(services.results.pattern(self._variant, plan.target))", "''")],
    ),
    "the intensity ceiling": (
        rule.TARGET,
        ROUGH,
        [(guard, "intensity_refusal", "limits.max_intensity is not None", "False")],
    ),
    "the ceiling in % of threshold": (
        rule.TARGET,
        "a climb",
        [(guard, "intensity_refusal", "if limits.motor_threshold and", "if False and")],
    ),
    "the range of places": (rule.TARGET, ROUGH, [(guard, "target_refusal", "span is not None", "False")]),
    "NaN": (
        rule.TARGET,
        ROUGH,
        [
            (guard, "target_refusal", "not math.isfinite(getattr(target, name))", "False"),
            (guard, "device_refusal", "not target.intensity <= highest", "target.intensity > highest"),
        ],
    ),
    "the driver's stored budget": (
        rule.BUDGET,
        SMALL,
        [
            (Entry, "spent", "if self.armed:", "if (self := self.replace(pulses=0, last_unix_s=None)) is None:"),
            NO_COPY_OF_THE_DRIVERS_LIMITS,
        ],
    ),
    "commands are written ahead": (rule.MISSING, ROUGH, [(Engine, "_resume", "in resume.unrecorded", "in []")]),
    "the train's length": (rule.TOO_LONG, FAST, [(Guard, "too_soon", "if first.is_train else", "if False else")]),
    "the pause after a restart": (rule.TOO_LONG, FAST, [(Guard, "too_soon", "fire_s < self._rest_until_s", "False")]),
    "a train needs a threshold and a pause": (
        rule.NO_TRAINS,
        MIXED,
        [(guard, "_train_refusal", "not limits.allows_trains", "False")],
    ),
    "1.003 s apart is a train": (
        rule.NO_TRAINS,
        MIXED,
        [(guard, "_train_refusal", "interval_s < TRAIN_INTERVAL_S - _ROUNDING_S", "interval_s <= 1")],
    ),
    "the 1 Hz column holds up to 1.2 s": (
        rule.TOO_LONG,
        "near 1 Hz",
        [(guard, "_train_refusal", "interval_s >= NEAR_TRAIN_INTERVAL_S", "interval_s >= TRAIN_INTERVAL_S")],
    ),
    "only a pause ends a train": (rule.TOO_LONG, MIXED, [(Guard, "_joined", "_pause_s(self.limits)", "1.2")]),
    "a lab's longer pause": (rule.TOO_LONG, MIXED, [(Guard, "_joined", "_pause_s(self.limits)", "5.0")]),
    "a train's fastest rate": (
        rule.TOO_LONG,
        MIXED,
        [(Stretch, "joined", "min(self.shortest_interval_s, gap_s,", "min(gap_s,")],
    ),
    "a train's highest intensity": (
        rule.TOO_LONG,
        MIXED,
        [(Stretch, "joined", "max(self.highest_intensity,", "max(0,")],
    ),
    "the rate is rounded up": (rule.TOO_LONG, MIXED, [(trains, "longest_train_s", "rate_hz, 6", "rate_hz")]),
    "the intensity is rounded up": (
        rule.TOO_LONG,
        MIXED,
        [(trains, "longest_train_s", "percent_mt, 6", "percent_mt, -1")],
    ),
    "a train off the table": (
        rule.TOO_LONG,
        MIXED,
        [(guard, "_train_refusal", 'f"{what} is off the safety table"', "''")],
    ),
    "a measured threshold binds trains": (
        rule.TOO_LONG,
        "near 1 Hz",
        [(StageSequence, "hand_on", "if result.threshold:", "if False:")],
    ),
    "a measured threshold binds a stage": (
        rule.TARGET,
        "a low threshold",
        [(StageSequence, "_over_limit", "run.planning.connect(run.stage)", "pass"), *NO_CHECK_OF_A_DOSE],
    ),
    "a measured threshold binds each pulse": (rule.TARGET, "a climb", NO_CHECK_OF_A_DOSE),
    "the hold after a doubtful threshold": (
        rule.NO_WORD,
        "a doubtful threshold",
        [(StageSequence, "hand_on", "result.doubts", "result.doubts | {'threshold': ''}")],
    ),
    "the hold after a doubtful estimate": (
        rule.NO_WORD,
        "a doubtful estimate",
        [(StageSequence, "hand_on", "result.doubts", "result.doubts | {'estimate': ''}")],
    ),
    "the hold after no rhythm": (rule.NO_WORD, "no rhythm", [(Calibrating, "_finish", "result.doubt", "''")]),
    "the hold before a sham": (
        rule.NO_WORD,
        "an operator's sham",
        [(StageSequence, "_change_of_sham", "[False, True]", "None")],
    ),
    "the hold after a sham": (
        rule.NO_WORD,
        "an operator's sham",
        [(StageSequence, "_change_of_sham", "[True, False]", "None")],
    ),
    "only `resume` ends a hold": (
        rule.NO_WORD,
        "a doubtful threshold",
        [(Commands, "_dispatch", "self._arm(command)", "self._arm(command); self._control.paused = False")],
    ),
    "no best target after a flat search": (rule.NO_TARGET, "a flat search", [NO_OBSTACLE]),
    "no threshold after a flat search": (rule.NO_TARGET, "no place for a threshold", [NO_OBSTACLE]),
    "a lost console disarms": (
        rule.UNATTENDED,
        "a console that closes",
        [(Attendance, "problem", "if armed and", "if False and")],
    ),
    "an unasked discharge disarms": (
        rule.DISARMED,
        UNASKED,
        [(Interlock, "_count_unasked", "answers = self.disarm(", "answers = [] and self.disarm(")],
    ),
    "an unasked discharge counts in the driver": (
        rule.BUDGET,
        UNASKED,
        [
            (Interlock, "_count_unasked", "guard.pulses + new", "guard.pulses"),
            NO_COPY_OF_THE_DRIVERS_LIMITS,
        ],
    ),
    "unasked discharges spend the budget of a planned pulse": (
        rule.BUDGET,
        UNASKED,
        [NO_LAST_BUDGET_CHECK],
    ),
    "an unasked discharge counts in the session": (
        rule.BUDGET,
        UNASKED,
        [(Pacing, "count_unasked", "guard.pulses += discharges", "pass")],
    ),
}


def in_patterns(violation, *edit):
    return violation, PATTERNS, [edit]


REMOVALS |= {
    "the list of patterns": in_patterns(
        rule.UNAPPROVED, approvals, "approval_refusal", 'return f"the pattern of', 'return "" and f"the pattern of'
    ),
    "a pattern's exact offsets": in_patterns(
        rule.UNAPPROVED, approvals, "approval_of", "key_of(each.offsets_s) == key", "len(each.offsets_s) == len(key)"
    ),
    "a real driver's own list": in_patterns(
        rule.UNAPPROVED, Interlock, "__init__", "device.info.takes_any_pattern", "True"
    ),
    "the daemon's list, in the driver": in_patterns(
        rule.UNAPPROVED, Interlock, "_take_heartbeat", "Guard(beat.limits)", "Guard(beat.limits, any_pattern=True)"
    ),
    "a pattern needs a threshold": in_patterns(
        rule.UNAPPROVED, guard, "pattern_refusal", ' or "a pattern needs a motor threshold"', ""
    ),
    "a pattern's ceiling": in_patterns(rule.TOO_STRONG, approvals, "approval_refusal", "<= ceiling", "<= 250"),
    "a ceiling for each pulse": in_patterns(
        rule.TOO_STRONG, approvals, "approval_refusal", "<= ceiling", "<= max(ceilings)"
    ),
    "the driver's ceilings by the session's threshold": in_patterns(
        rule.TOO_STRONG, Guard, "pattern_refusal", "self.threshold", "None"
    ),
    "the ordinary limits for each pulse": in_patterns(
        rule.TARGET, guard, "pattern_refusal", "for target in pattern.targets", "for target in pattern.targets[-1:]"
    ),
    "a pattern's count": in_patterns(rule.TOO_MANY, Guard, "budget_refusal", ">= approval.max", "> approval.max"),
    "a pattern must fit in the budget": in_patterns(
        rule.BUDGET, Guard, "budget_refusal", "len(pattern.offsets_s) >", "1 >"
    ),
    "each pulse of a pattern counts": in_patterns(rule.BUDGET, Guard, "record", "len(pattern.offsets_s)", "1"),
    "a pattern's least interval": in_patterns(rule.TOO_OFTEN, guard, "rest_after_s", "max(approved_s,", "max("),
    "the interval counts from the last pulse": in_patterns(
        rule.TOO_SOON, Guard, "record", "self._last.end_s", "fire_s"
    ),
    "and from when that really came": in_patterns(
        rule.TOO_SOON, Interlock, "_allow_for_lateness", "guard.delay(late_s)", "pass"
    ),
    "an approved train obeys the table": (
        rule.TOO_LONG,
        PATTERNS,
        [
            (guard, "pattern_refusal", "if each.is_train", "if False"),
            (Guard, "too_soon", "if first.is_train", "if first.is_train and first.start_s < fire_s"),
        ],
    ),
    "a train is judged to the microsecond": in_patterns(
        rule.TOO_LONG,
        approvals,
        "stretches",
        "approved_gaps_s(offsets_s)",
        "[round(b - a, 9) for a, b in pairwise(offsets_s)]",
    ),
    "patterns add up to a train": in_patterns(
        rule.TOO_LONG, Guard, "too_soon", "if pattern and self._any_pattern", "if pattern"
    ),
    "a second before a burst": in_patterns(rule.ADDS_UP, Guard, "too_soon", "has_burst(pattern.offsets_s)", "False"),
    "a second after a burst": in_patterns(rule.ADDS_UP, guard, "rest_after_s", "has_burst(pattern.offsets_s)", "0"),
    "a late pulse ends a pattern": (
        rule.LATE,
        PATTERNS,
        [(steps, "steps_of", "min(tolerance_s, _LATE_SHARE * nearest_s)", "tolerance_s")],
    ),
    "a pattern that is cut short disarms": in_patterns(
        rule.DISARMED, Interlock, "_give_up", " and not self._begun", ""
    ),
    "a disarm stops a pattern": (
        rule.DISARMED,
        THETA,
        [(Interlock, "disarm", "self.pending, None", "(None, self.pending) if self._begun else (self.pending, None)")],
    ),
    "a lost heartbeat stops a pattern": (
        rule.DISARMED,
        PATTERNS,
        [(Interlock, "watch", "if self.armed else", "if self.armed and not (self.pending and self._begun) else")],
    ),
    "a disarm stops the nerve's trigger": (
        rule.DISARMED,
        NERVE,
        [
            (
                Interlock,
                "disarm",
                "self.pending, None",
                "(None, self.pending) if [each.kind for each in self._steps] == ['nerve'] else (self.pending, None)",
            )
        ],
    ),
    "the nerve's offset": (rule.STRAY, NERVE, [(steps, "steps_of", '"nerve", pulse.nerve_s', '"nerve", 0.0')]),
    "a lower threshold stops a waiting pattern": in_patterns(
        rule.TOO_STRONG, Interlock, "_refusal_by_threshold", "return protocol or (", "return '' and ("
    ),
    "a lower threshold stops a running pattern": in_patterns(
        rule.DISARMED, Interlock, "_tighten", "if pulse and", "if pulse and not self._begun and"
    ),
    "the ledger keeps the counts": in_patterns(
        rule.TOO_MANY, Interlock, "__init__", "self._ledger.counts()", "dict.fromkeys(self._ledger.counts(), 0)"
    ),
    "the ledger counts an interrupted pattern": in_patterns(
        rule.TOO_MANY, Entry, "counts", "if self.armed", "if False"
    ),
    "and all its pulses": in_patterns(rule.BUDGET, Entry, "spent", "max(map(len, self.approved), default=1)", "1"),
    "a pattern's interval after a restart": in_patterns(
        rule.TOO_OFTEN, Guard, "restore_counts", "each.min_interval_s for", "0.0 for"
    ),
    "a pattern's interval after it was cut short": in_patterns(
        rule.TOO_OFTEN, Guard, "restore", " + self._after_unknown_s", ""
    ),
    "a measured threshold binds a pattern": (
        rule.TOO_STRONG,
        "a threshold below a pair's",
        [(StageSequence, "hand_on", "if result.threshold:", "if False:")],
    ),
    "a resumed session counts whole patterns": (
        rule.BUDGET,
        "pairs",
        [(_Restoring, "_restore_trials", "trial, trial.pattern)", "trial)")],
    ),
}
