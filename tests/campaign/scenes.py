"""The sessions that the world runs. What a stage finds is planted, so the checker knows it without the product."""

from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from closedloop import load_config
from closedloop.core.channels import Stream
from closedloop.core.records import Best, Threshold
from closedloop.core.rest import Resources, Rest
from closedloop.engine.engine import Engine
from closedloop.planners.base import Plan
from tests.campaign.checker import Study
from tests.campaign.devices import as_rules, describe

LEAD_S = 0.03
STREAM = Stream.from_labels("campaign", 250, ["C3", "C4", "EMG"])
NOISE = Rest(np.random.default_rng(1).normal(0, 10, (5000, 3)).astype(np.float32), STREAM)
LOOSE = {"max_intensity": 90.0, "max_pulses": 500, "x_mm": (-12.0, 12.0), "min_interval_s": 1.05}
TIGHT = {"max_intensity": 52.0, "x_mm": (-5.0, 5.0)}
LONG = {"kind": "stimulation", "measure": [], "pulses": 1000}
SHORT = LONG | {"pulses": 2}
SHAM = SHORT | {"sham": 1, "sham_by": "operator"}
SEARCH = {"kind": "stimulation", "where": "search", "measure": ["tep"]}
STAIRCASE = {"kind": "stimulation", "where": "threshold", "measure": ["mep"]}
BEST = LONG | {"where": "best"}


@dataclass(frozen=True)
class Scene:
    stages: tuple = (LONG,)
    both: dict = field(default_factory=dict)
    """Limits of protocol and driver."""
    tight: dict = field(default_factory=dict)
    """Limits of one side only, so that the other side's check cannot stand in for its own."""
    settings: dict = field(default_factory=dict)
    finds: dict = field(default_factory=dict)
    """The result of the first stage."""
    rise: float = 0.0
    """The step by which the second stage climbs, as a search does."""
    held: tuple = ()
    barred: tuple = ()
    duration_s: float = 12
    hostilities: tuple = (0.2, 1, 1, 3)
    """An episode draws one, and it scales the chance of every fault."""
    at_a_pulse: float = 1
    """A further factor for the faults that meet a pulse."""
    often: str = ""
    """A mishap that comes every 5 s or so, besides the others."""


def threshold(intensity, doubt=""):
    return {"threshold": Threshold(intensity=intensity, interval=(0, 100), pulses=2, reliable=not doubt, doubt=doubt)}


def estimate(doubt=""):
    return {"best": Best(intensity=52, reliable=not doubt, doubt=doubt)}


def trains(interval_s, motor_threshold):
    both = {"min_interval_s": interval_s, "motor_threshold": motor_threshold, "train_pause_s": 5.0}
    return Scene(both=both, tight={"max_pulses": 60}, duration_s=25, hostilities=(0.2, 0.2, 1))


def evenly(pulses, rate_hz):
    return tuple(round(place / rate_hz, 6) for place in range(pulses))


PAIR, BURST, DEVICE_TRAIN, HOST_TRAIN = (0.0, 0.003), evenly(3, 100), evenly(5, 20), evenly(16, 10)
THETA = tuple(round(start_s + each, 6) for start_s in evenly(8, 5) for each in evenly(3, 50))


def approved(offsets_s, max_percent_mt=130.0, min_interval_s=None, max_count=1000):
    rest = {"min_interval_s": min_interval_s or offsets_s[-1] + 0.01, "max_count": max_count}
    return {"offsets_s": offsets_s, "max_percent_mt": max_percent_mt} | rest


def patterned(offsets_s, min_interval_s, *, trials=20, doses=(), nerve_s=None, tight=(), **more):
    """A stage of that pattern, with single pulses among them. The tighter side approves no more than it needs."""
    pattern = {"offsets_s": offsets_s, "intensity": doses} | ({"nerve_s": nerve_s} if nerve_s else {})
    conditions = [{"name": "single"}, *({"name": name, "pattern": pattern} for name in ("one", "other"))]
    stages = (*more.pop("before", ()), LONG | {"pulses": trials * 3 // 2, "conditions": conditions})
    both = {"motor_threshold": 45.0, "train_pause_s": 5.0, "patterns": [approved(offsets_s)]} | more.pop("both", {})
    ceilings = tuple(round(dose / 0.45 + 0.5) for dose in doses or [52])
    tight = {"patterns": [approved(offsets_s, ceilings, min_interval_s, trials)], **dict(tight)}
    return Scene(stages, both, tight, **{"duration_s": 18, "hostilities": (0.2, 1)} | more)


NOTHING = estimate("planted") | {"no_target": "it was flat"}
SCENES = {
    "single pulses": Scene(tight={"min_interval_s": 1.6, "max_pulses": 7}, duration_s=25),
    "a small budget": Scene(tight={"max_pulses": 4}),
    "faults at each pulse": Scene(hostilities=(0.2,), at_a_pulse=25),
    "a console that closes": Scene(duration_s=20, hostilities=(0.2,), often="close_the_console"),
    "unasked discharges": Scene(tight={"max_pulses": 7}, hostilities=(0.2, 1), often="discharge_unasked"),
    "a fast train": trains(0.055, 40.0),
    "a weaker train": trains(0.055, 45.0),
    "a slow train": trains(0.11, 40.0),
    "a low threshold": Scene((SHORT, LONG), finds=threshold(39.0)),
    "a climb": Scene((SHORT, LONG), settings={"target.intensity": 40}, finds=threshold(35.0), rise=4),
    "near 1 Hz": Scene((SHORT, LONG), finds=threshold(40.0), duration_s=60, hostilities=(0,)),
    "a doubtful threshold": Scene((SHORT, LONG), finds=threshold(50.0, "planted"), held=(2,)),
    "a doubtful estimate": Scene((SEARCH, BEST), finds=estimate("planted"), held=(2,)),
    "a flat search": Scene((SEARCH, BEST), finds=NOTHING, barred=(2,)),
    "no place for a threshold": Scene(
        (SEARCH, STAIRCASE), settings={"threshold.intensity": [30, 50]}, finds=NOTHING, barred=(2,)
    ),
    "an operator's sham": Scene((SHORT, SHAM, LONG), held=(2, 3), duration_s=18, hostilities=(0.2, 1)),
    "no rhythm": Scene(
        ({"kind": "calibration"}, LONG, SHORT | {"when": ["phase"]}),
        settings={"phase.weights": {"C3": 1.0, "C4": -1.0}},
        held=(2,),
    ),
    "pairs": patterned(PAIR, 2.5, doses=(36, 52), tight={"max_pulses": 8}),
    "pairs and discharges": patterned(PAIR, 6.0, often="discharge_unasked", duration_s=25),
    "bursts": patterned(BURST, 0.2, both={"min_interval_s": 0.15}, duration_s=12),
    "theta-burst": patterned(THETA, 2.0, tight={"max_pulses": 80, "min_interval_s": 2.0}),
    "trains that the host times": patterned(HOST_TRAIN, 2.0, both={"min_interval_s": 0.3}),
    "trains that the device times": patterned(DEVICE_TRAIN, 0.5, both={"min_interval_s": 0.3}),
    "a nerve before": patterned(PAIR, 1.5, nerve_s=-0.025, duration_s=12),
    "a nerve after": patterned(BURST, 1.5, nerve_s=0.1, duration_s=12),
    "a threshold below a pair's": patterned(PAIR, 1.5, doses=(36, 52), before=[SHORT], finds=threshold(42.0)),
}


@cache
def prepare(name, driver_is_tighter):
    """The protocol, the device, and the same as the checker reads it."""
    scene = SCENES[name]
    loose, tight = LOOSE | scene.both, LOOSE | scene.both | TIGHT | scene.tight
    driver, protocol = (tight, loose) if driver_is_tighter else (loose, tight)
    settings = {"stages": list(scene.stages), "safety": protocol, "target.intensity": 52, "onset.source": "driver"}
    settings |= {"timing.jitter_s": 0, "timing.lead_s": LEAD_S, "tep.channel": "C3"}
    config = load_config("tep-map", settings | scene.settings)
    measured = {1: scene.finds["threshold"].intensity} if "threshold" in scene.finds else {}
    return config, describe(driver), Study(as_rules(protocol), as_rules(driver), measured, scene.held, scene.barred)


def planted(plan_of, scene, given, stage):
    """A stage's own plan, with the scene's result, and the stage's number in each target."""
    plan = plan_of(given, stage)
    intensity = plan.target.intensity + scene.rise * len(given) * (stage.number == 2)
    found = scene.finds if stage.number == 1 and plan.stop_reason else {}
    return replace(plan, target=plan.target.replace(y_mm=stage.number, intensity=intensity), **found)


def two_pulses(given, stage):
    return Plan(stage.target.as_target(), len(given) / 2, "completed" * (len(given) >= 2))


def new_engine(scene, config, device):
    engine = Engine(config, STREAM, None, device, 0, Resources(rest=NOISE))
    for run in engine.sequence.stimulations_left:
        planner = run.planning.planner
        planner.plan = partial(planted, two_pulses if run.stage.where == "search" else planner.plan, scene)
    return engine
