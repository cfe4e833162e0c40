"""A snapshot of the engine for consoles."""

import math

import numpy as np

from closedloop.core.status import Dose, Health, Status
from closedloop.core.wording import describe_calibration
from closedloop.engine.context import Context
from closedloop.engine.engine import Engine
from closedloop.engine.steering import live_settings


def snapshot(engine: Engine, now_s: float) -> Status:
    context, number = engine.context, engine.stage_number
    started = "paused" if context.paused else "running"
    return Status.model_construct(
        state="finished" if engine.summary else started if number else "ready",  # type: ignore[arg-type]
        armed=context.arming.armed,
        disarm_reason=context.arming.reason,
        clock_s=now_s,
        protocol=context.config.name,
        device=context.device.name,
        simulated=context.device.simulated,
        stage=context.config.stages[number - 1].title if number else "",
        stage_number=number,
        stages=len(context.config.stages),
        progress=engine.stage.progress,
        waiting_for=engine.stage.waiting_for if number else "the operator to start",
        hold=context.hold,
        dose=_dose(engine),
        pulses=context.pacing.pulses,
        budget=context.pacing.budget,
        signal=_health(context, now_s),
        trials=list(context.recent),
        curve=context.curve,
        best=context.best,
        threshold=context.threshold,
        calibration=describe_calibration(context.report) if context.report else "",
        warnings=list(context.warnings),
        levels=engine.stage.levels,
        settings=live_settings(context.config),
    )


def _dose(engine: Engine) -> Dose:
    context = engine.context
    unit, threshold = context.device.intensity_unit, context.pacing.motor_threshold
    doses = [] if engine.summary else [stage.dose for stage in engine.stimulations_left.values()]
    if not doses:
        return Dose(unit=unit, threshold=threshold)
    upcoming, highest = doses[0][0], max(highest for _, highest in doses)
    return Dose(
        unit=unit,
        next=upcoming,
        highest=highest,
        threshold=threshold,
        next_percent_mt=100 * upcoming / threshold if threshold else None,
        highest_percent_mt=100 * highest / threshold if threshold else None,
    )


def _health(context: Context, now_s: float) -> Health:
    signal, stream = context.signal, context.stream
    age_s = now_s - signal.stamp_s
    return Health(
        stream=stream.name,
        channels=len(stream.channels),
        rate_hz=signal.clock.rate_hz,
        samples=signal.ring.end,
        age_s=age_s if math.isfinite(age_s) else None,
        gaps=signal.gaps,
        problem=signal.problem(now_s) or context.gross_artefact(0.5),
        rms_uv=_rms_uv(context),
        bad_channels=[stream.channels[index] for index in sorted(signal.bad)],
    )


def _rms_uv(context: Context) -> float | None:
    recent = context.signal.glance(1.0)
    if min(recent.shape) < 1 or not np.isfinite(recent).all():
        return None
    return float(np.sort(recent.std(axis=0, dtype=float))[recent.shape[1] // 2])
