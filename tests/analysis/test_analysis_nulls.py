"""`pathways`, `effective` and `states` claim nothing where there is nothing, and still find what is there."""

import json

import mne
import numpy as np
import pytest

import closedloop
from closedloop import analysis
from closedloop.report.analyses import effective as effective_report
from closedloop.report.analyses import states as states_report
from tests.chance import Z, fewest, most
from tests.planted import SITES, Brain, autoregress, bump, coupled

TIMES_S = np.arange(-260, 130) / 250
SUBJECT = Brain(None)
QUICK = {"ranks": 3, "sparsities": 0.4, "max_states": 3}


def noise(trials, rng, regions=6):
    """Its regions differ in size, which makes modules of it repeat between halves."""
    return np.arange(1, regions + 1)[:, None] * autoregress([coupled(regions)] * len(TIMES_S), trials, rng)


def scalp(sources, rng):
    return SUBJECT.gain @ sources + rng.normal(0, 0.3, (len(sources), len(SUBJECT.channels), len(TIMES_S)))


def test_a_response_is_found_in_noise_at_the_nominal_rate():
    rng = np.random.default_rng(0)
    results = [analysis.pathways(noise(20, rng) + 50, 250, TIMES_S[0], alpha=0.2, seed=at, **QUICK) for at in range(60)]
    assert fewest(60, 0.2) <= sum(result.evoked.found for result in results) <= most(60, 0.2)
    for result in (result for result in results if not result.evoked.found):
        assert (result.rank, result.stability, result.modules, result.states, result.links) == (0, 0, [], [], [])
        assert any("no evoked response" in warning for warning in result.warnings)


def test_a_brief_response_in_one_region_is_found_although_its_ratio_is_low():
    trials = noise(60, np.random.default_rng(1))
    trials[:, 0] += 8 * bump(TIMES_S, 0.05, 0.01)
    result = analysis.pathways(trials, 250, TIMES_S[0], **QUICK)
    assert (result.evoked.p < 0.01, result.rank, result.responses[0].ratio < 1.4) == (True, 3, True)
    assert any("below 1.4" in warning for warning in result.warnings)


@pytest.mark.parametrize("size", [1.3, 1.5])
def test_one_average_is_judged_by_amicos_ratio(size):
    average = np.outer([1, 2, 3, 4], np.sin(2 * np.pi * 20 * TIMES_S) * np.where(TIMES_S < 0, 1, size)) + 7
    result = analysis.pathways(average, 250, TIMES_S[0], **QUICK)
    assert result.evoked.ratio == pytest.approx(size, rel=0.02)
    assert bool(result.modules) == (size > 1.4)


def test_flow_names_the_people_whom_amico_would_leave_out():
    averages = noise(2, np.random.default_rng(7), regions=3)
    averages[1] += 100 * bump(TIMES_S, 0.1)
    result = analysis.flow(list(averages), 250, TIMES_S[0], bands_hz={"alpha": (8, 12)}, window_s=0.2)
    assert [warning.split(":")[0] for warning in result.warnings if "below 1.4" in warning] == ["person 1"]


def test_averages_without_a_baseline_are_tested_as_a_group_or_said_to_be_untested():
    rng, after = np.random.default_rng(2), TIMES_S >= 0
    groups = [noise(6, rng)[..., after] for _ in range(20)]
    assert sum(analysis.pathways(list(group), 250, **QUICK).evoked.found for group in groups) <= most(20, 0.05)
    groups[0][:, 2] += np.outer([60, -60] * 3, bump(TIMES_S[after], 0.1))
    assert analysis.pathways(list(groups[0]), 250, **QUICK).evoked.p < 0.01
    alone = analysis.pathways(groups[1][0], 250, **QUICK)
    assert (alone.evoked.found, any("cannot be tested" in warning for warning in alone.warnings)) == (None, True)


@pytest.mark.parametrize(("kind", "claims"), [("pathways", "modules"), ("effective", "peaks_s")])
def test_no_response_is_written_as_such_unless_the_user_insists(kind, claims, tmp_path):
    np.savez(tmp_path / "a.npz", series=noise(24, np.random.default_rng(3)), times=TIMES_S)
    settings = {f"pathways.{key}": value for key, value in QUICK.items()} | {"effective.permutations": 20}
    closedloop.analyse(kind, tmp_path / "a.npz", settings, out=tmp_path / "out")
    written = json.loads((tmp_path / "out" / "result.json").read_text("utf-8"))
    assert (written[claims], written["evoked"]["found"]) == ([], False)
    assert "No response stands out" in (tmp_path / "out" / "report.html").read_text("utf-8")
    forced = closedloop.analyse(kind, tmp_path / "a.npz", settings | {f"{kind}.require_response": False})
    assert getattr(forced, claims)
    assert any("may be noise" in warning for warning in forced.warnings)


def test_effective_places_no_coil_without_a_response_and_ignores_the_shams():
    rng, sham = np.random.default_rng(4), np.arange(48) >= 24
    sources = autoregress([coupled(len(SITES))] * len(TIMES_S), 48, rng)
    sources[sham, 0] += 40 * bump(TIMES_S, 0.04)
    result = analysis.effective(
        scalp(sources, rng), 250, TIMES_S[0], conditions=np.arange(48) % 2, sham=sham, channels=SUBJECT.channels
    )
    assert (result.peaks_s, result.contrasts, result.coil.place_mm, result.significant) == ([], [], None, False)


def test_effective_reports_only_the_peaks_that_stand_out_and_draws_its_matrices_alike():
    trials = noise(60, np.random.default_rng(5))
    trials[:, 0] += 60 * bump(TIMES_S, 0.06, 0.01)
    result = analysis.effective(trials, 250, TIMES_S[0], conditions=np.arange(60) % 2, permutations=20)
    assert result.peaks_s == pytest.approx([0.06], abs=0.005)
    figures = {name: own for section in effective_report.sections(result) for name, own in section.figures.items()}
    first, second = (own["data"][0]["zmax"] for name, own in figures.items() if name.startswith("GPDC"))
    assert first == second


def rhythmic_teps(seed, effect, trials=120, gated=False):
    """A 10 Hz rhythm under C3, and a P20-N40 that is `effect` larger at the rhythm's trough."""
    rng = np.random.default_rng(seed)
    sources = autoregress([coupled(len(SITES), pole=0.97)] * len(TIMES_S), trials * (1 + 2 * gated), rng)
    if gated:
        sources = sources[np.sort(np.argsort(-np.abs(sources[:, 0, 260]))[:trials])]
    before, now, after = sources[:, 0, [254, 260, 266]].T
    sizes = 40 * (1 - effect * np.cos(np.arctan2((before - after) / 2, now)))
    sources[:, 0] += np.outer(sizes, bump(TIMES_S, 0.02, 0.005) - bump(TIMES_S, 0.04, 0.006))
    return scalp(sources, rng)


def states_of(trials, **options):
    return analysis.states(trials, 250, TIMES_S[0], channels=SUBJECT.channels, ica=False, permutations=99, **options)


@pytest.mark.slow
@pytest.mark.parametrize("gated", [False, True])
def test_the_ongoing_rhythm_alone_earns_no_phase_gate(gated):
    results = [states_of(rhythmic_teps(seed, 0, gated=gated)) for seed in range(4)]
    assert min(np.std([row.ongoing for row in result.observations]) for result in results) > 3
    assert sum(result.gates[0].phase_deg is not None for result in results) <= 1
    assert sum("target_deg" in result.protocol for result in results) <= 1
    assert sum(any(row.significant for row in result.regressions) for result in results) <= 1


def test_a_true_effect_of_the_phase_on_a_tep_is_found_at_its_own_phase():
    result = states_of(rhythmic_teps(0, 0.4))
    assert (result.phase_control.significant, result.gates[0].significant) == (True, True)
    assert result.gates[0].phase_deg == pytest.approx(180, abs=min(60, np.degrees(Z / result.gates[0].z)))  # SE: 1 / z


@pytest.mark.slow
@pytest.mark.parametrize(("effect", "end", "found"), [(0, None, False), (0.4, None, True), (0.4, 261, False)])
def test_stored_teps_are_controlled_too(effect, end, found, tmp_path):

    trials = rhythmic_teps(1, effect)
    under = trials[:, SUBJECT.channels.index("C3")]
    rows = "".join(f"{size}\n" for size in under[:, 264:267].max(axis=1) - under[:, 269:272].min(axis=1))
    (tmp_path / "e.csv").write_text(f"tep_uv\n{rows}")
    info = mne.create_info(list(SUBJECT.channels), 250, "eeg")
    epochs = mne.EpochsArray(1e-6 * trials[..., :end], info, tmin=TIMES_S[0], verbose="error")
    result = closedloop.analyse("states", epochs, {"events.files": tmp_path / "e.csv", "states.ica": False})
    assert (result.gates[0].phase_deg is not None, result.phase_control.p is None) == (found, end is not None)


def test_the_bars_of_the_splits_carry_their_standard_errors():
    rng = np.random.default_rng(6)
    responses = rng.normal(10, 1, 100)
    result = analysis.states(noise(100, rng), 250, TIMES_S[0], responses=responses, permutations=20)
    [at] = [at for at, row in enumerate(result.splits) if row.split == "even-odd"]
    [figure] = [own for name, own in states_report.sections(result)[1].figures.items() if "splits" in name]
    expected = 100 * responses[::2].std(ddof=1) / np.sqrt(50) / responses.mean()
    assert figure["data"][0]["error_y"]["array"][at] == pytest.approx(expected)
