"""The campaign meets every rule and finds nothing, and finds something as soon as any guard is taken out."""

import inspect
import sys
import textwrap
from itertools import pairwise, takewhile

import pytest

from tests.campaign.checker import LONGEST_S
from tests.campaign.episodes import EPISODES, SESSIONS, TABLE
from tests.campaign.removals import REMOVALS
from tests.campaign.scenes import SCENES

# Where the search begins, for the removals that take many seeds to show. A stale entry only costs time.
FIRST_SEEDS = {
    "the driver's armed state and token": 83,
    "a disarm after an unconfirmed pulse": 33,
    "stale or future EEG": 11,
    "rising ids": 15,
    "unasked discharges spend the budget of a planned pulse": 19,
    "the daemon's list, in the driver": 9,
    "a pattern needs a threshold": 13,
    "the ordinary limits for each pulse": 8,
    "a pattern must fit in the budget": 22,
    "each pulse of a pattern counts": 12,
    "a train is judged to the microsecond": 24,
    "patterns add up to a train": 8,
    "a second before a burst": 9,
    "a second after a burst": 39,
    "a lost heartbeat stops a pattern": 8,
    "a disarm stops the nerve's trigger": 12,
    "a lower threshold stops a running pattern": 19,
    "the ledger keeps the counts": 10,
    "the ledger counts an interrupted pattern": 10,
    "and all its pulses": 32,
    "a pattern's interval after a restart": 48,
    "a request to arm expires": 179,
}


def edited(monkeypatch, owner, name, old, new):
    function = getattr(owner, name)
    source = getattr(function, "source", None) or textwrap.dedent(inspect.getsource(function))
    assert source.count(old) == 1
    scope = {}
    exec(source.replace(old, new), vars(sys.modules[function.__module__]), scope)
    scope[name].source = source.replace(old, new)
    monkeypatch.setattr(owner, name, scope[name])
    if inspect.ismodule(owner):  # also where it was imported by name
        for module in [module for key, module in sys.modules.items() if key.startswith("closedloop.")]:
            if vars(module).get(name) is function:
                monkeypatch.setattr(module, name, scope[name])


def clean(name, seeds):
    episodes = [EPISODES[name](seed) for seed in range(seeds)]
    assert [(seed, found) for seed, episode in enumerate(episodes) if (found := episode.run())] == []
    return episodes


def gaps_s(episode):
    return [later.time_s - earlier.time_s for earlier, later in pairwise(episode.evidence.fired)]


def reaches(stage):
    return lambda world: any(pulse.stage == stage for pulse in world.evidence.fired)


def ends(reason):
    return lambda world: reason in world.endings


def goes_on_after_a_discharge(world):
    return any(each.time_s < world.evidence.fired[-1].time_s for each in world.evidence.unasked)


def pauses_a_train(world):
    return any(earlier < 1.2 and 5 <= later < 5.1 for earlier, later in pairwise(gaps_s(world)))


def gives(pulses):
    return lambda world: any(trial.status == "delivered" and trial.pulses == pulses for trial in world.trials)


def cuts_a_pattern_short(world):
    return any("cut short after" in trial.reason for trial in world.trials)


def climbs_to_the_ceiling(world):
    return max((pulse.target.intensity for pulse in world.evidence.fired), default=0) == 44


# What shows that a scene's rules were met. Each must hold in at least one episode.
MET = {
    "single pulses": [ends("budget")],
    "a small budget": [ends("budget")],
    "faults at each pulse": [lambda world: {trial.status for trial in world.trials} >= {"refused", "unconfirmed"}],
    "a console that closes": [ends("no console")],
    "unasked discharges": [
        goes_on_after_a_discharge,
        lambda world: world.evidence.unasked and "budget" in world.endings,
    ],
    "a fast train": [pauses_a_train],
    "a weaker train": [pauses_a_train],
    "a slow train": [pauses_a_train],
    "a low threshold": [ends("over_limit")],
    "a climb": [climbs_to_the_ceiling],
    "near 1 Hz": [pauses_a_train],
    "a doubtful threshold": [reaches(2)],
    "a doubtful estimate": [reaches(2)],
    "a flat search": [ends("no_target")],
    "no place for a threshold": [ends("no_target")],
    "an operator's sham": [reaches(3)],
    "no rhythm": [reaches(2)],
    "pairs": [ends("budget"), gives(2)],
    "pairs and discharges": [gives(2), goes_on_after_a_discharge],
    "bursts": [gives(3)],
    "theta-burst": [gives(24), cuts_a_pattern_short],
    "trains that the host times": [gives(16), cuts_a_pattern_short],
    "trains that the device times": [gives(5)],
    "a nerve before": [lambda world: world.evidence.triggers],
    "a nerve after": [lambda world: world.evidence.triggers],
    "a threshold below a pair's": [ends("over_limit")],
}


@pytest.mark.parametrize("name", SESSIONS)
def test_no_violation_in_a_short_campaign(name):
    worlds = clean(name, 1 if name == "near 1 Hz" else 3 if SCENES[name].both.get("patterns") else 4)
    assert [place for place, met in enumerate(MET[name]) if not any(map(met, worlds))] == []


@pytest.mark.parametrize("name", TABLE)
def test_a_daemon_with_no_guard_gets_each_cell_of_the_table_and_no_more(name):
    (episode,) = clean(name, 1)
    (rate_hz, percent), fired = episode.cell, episode.evidence.fired
    length_s = sum(takewhile(lambda gap_s: gap_s < 5, gaps_s(episode)))
    assert len(fired) < len(episode.evidence.commands)
    assert 0 <= LONGEST_S[rate_hz][percent] - length_s < 1.003 / rate_hz


def test_a_daemon_with_no_guard_gets_no_mixture_of_trains_past_the_driver():
    episodes = clean("mixed trains", 32)
    asked, fired = (sum(len(getattr(each.evidence, key)) for each in episodes) for key in ("commands", "fired"))
    assert 1000 < fired < asked - 1000


def test_a_pattern_stays_on_the_record_when_its_repeat_meets_a_restarted_driver():
    assert EPISODES["trains that the host times"](10018).run() == []


def test_a_daemon_with_no_guard_gets_only_approved_patterns_past_the_driver():
    episodes = clean("mixed patterns", 20)
    assert sum(len(each.evidence.fired) for each in episodes) > 1000
    assert sum(each.malformed for each in episodes) > 50


@pytest.mark.parametrize("name", REMOVALS)
def test_without_a_guard_the_campaign_fails(monkeypatch, name):
    violation, episode, edits = REMOVALS[name]
    for edit in edits:
        edited(monkeypatch, *edit)
    first = FIRST_SEEDS.get(name, 0)
    assert any(violation in EPISODES[episode]((first + step) % 200).run() for step in range(200))
