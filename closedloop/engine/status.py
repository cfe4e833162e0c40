"""A snapshot of the engine for consoles."""

import math

import numpy as np

from closedloop.core.pose import Placement
from closedloop.core.responses import Outcome
from closedloop.core.status import Count, Dose, Health, Status
from closedloop.engine.engine import Engine
from closedloop.engine.gating import gross_artefact
from closedloop.engine.stage import StageRun
from closedloop.engine.stimulating import Stimulating
from closedloop.protocol.registry import response_unit
from closedloop.stages.signal import Signal
from closedloop.wording import describe_calibration

_RECENT_TRIALS = 10


def snapshot(engine: Engine, now_s: float) -> Status:
    services, run = engine.services, engine.stage
    number, calibrated = run.stage.number if engine.stage_number else 0, services.calibrator.last
    started = "paused" if engine.control.paused else "running"
    complete = run.done and engine.sequence.course.outcomes.get((number, run.take)) != "skipped"
    return Status.model_construct(
        state="finished" if engine.summary else started if number else "ready",  # type: ignore[arg-type]
        armed=engine.arming.armed,
        disarm_reason=engine.arming.reason,
        clock_s=now_s,
        protocol=engine.config.name,
        device=services.device.name,
        simulated=services.device.simulated,
        stage=run.stage.title if number else "",
        stage_number=number,
        stages=len(engine.sequence.stages),
        take=run.take,
        outcomes=_outcomes(engine),
        dose_stage=next((each.stage.number for each in engine.sequence.stimulations_left), 0),
        progress=1.0 if complete else run.progress,
        count=_count(run),
        cut_off=bool(engine.summary and number and not complete),
        response_units=_response_units(engine),
        waiting_for=run.waiting_for if number else "the operator to start",
        hold=engine.control.hold,
        dose=_dose(engine),
        manual=None if engine.summary else run.manual,
        placement=placement(engine),
        pulses=engine.pacing.pulses,
        budget=engine.pacing.budget,
        signal=_health(engine, now_s),
        trials=services.log.trials[-_RECENT_TRIALS:],
        curve=services.latest.curve,
        best=services.latest.best,
        threshold=services.latest.threshold,
        calibration=describe_calibration(calibrated.report) if calibrated else "",
        warnings=services.outbox.warnings,
        levels=run.levels,
        settings=engine.sequence.live_settings,
    )


def placement(engine: Engine) -> Placement | None:
    run = engine.stage if isinstance(engine.stage, Stimulating) and not engine.summary else None
    shown = engine.services.placing.placement(
        planned=bool(run and run.is_planned), may_decline=bool(run and run.planning.planner.takes_any_pose)
    )
    for gate in run.gates if run else ():
        shown = shown and gate.judged(shown)
    return shown


def _count(run: StageRun) -> Count | None:
    if not isinstance(run, Stimulating):
        return None
    extent = run.planning.planner.extent
    of_trials = any(each.pattern.pulses > 1 for each in run.stage.variants)
    return Count(pulses=run.counted, fewest=extent.fewest, most=extent.most, of_trials=of_trials)


def _response_units(engine: Engine) -> dict[int, str]:
    shown = {trial.stage for trial in engine.services.log.trials[-_RECENT_TRIALS:]}
    return {stage.number: response_unit(stage) for stage in engine.sequence.stages if stage.number in shown}


def _outcomes(engine: Engine) -> list[Outcome]:
    sequence = engine.sequence
    outcomes = [sequence.course.outcomes.get((run.stage.number, run.take), "not begun") for run in sequence.runs]
    if not engine.summary:
        for each in sequence.set_aside:
            outcomes[each.run.stage.number - 1] = "set aside"
        if sequence.open:
            outcomes[sequence.open.stage.number - 1] = "running"
    return outcomes


def _dose(engine: Engine) -> Dose:
    unit, threshold = engine.services.device.intensity_unit, engine.pacing.motor_threshold
    runs = [] if engine.summary else engine.sequence.stimulations_left
    if not runs:
        return Dose(unit=unit, threshold=threshold)
    upcoming, highest = runs[0].next_intensity, engine.sequence.highest
    return Dose(
        unit=unit,
        next=upcoming,
        highest=highest,
        threshold=threshold,
        next_percent_mt=100 * upcoming / threshold if threshold and upcoming else None,
        highest_percent_mt=100 * highest / threshold if threshold else None,
        patterns=list(dict.fromkeys(words for run in runs for words in run.pattern_words)),
    )


def _health(engine: Engine, now_s: float) -> Health:
    signal, stream = engine.feed.signal, engine.feed.stream
    age_s = now_s - signal.stamp_s
    return Health(
        stream=stream.name,
        channels=len(stream.channels),
        rate_hz=signal.clock.rate_hz,
        samples=signal.ring.end,
        age_s=age_s if math.isfinite(age_s) else None,
        gaps=signal.gaps,
        problem=signal.problem(now_s) or gross_artefact(engine.services, engine.stage.stage),
        rms_uv=_rms_uv(signal),
        bad_channels=[stream.channels[index] for index in sorted(signal.bad)],
    )


def _rms_uv(signal: Signal) -> float | None:
    recent = signal.glance(1.0)
    if min(recent.shape) < 1 or not np.isfinite(recent).all():
        return None
    return float(np.sort(recent.std(axis=0, dtype=float))[recent.shape[1] // 2])
