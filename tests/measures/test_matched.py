"""The matched filter and its cleaning, on a head that it knows nothing of."""

import numpy as np
import pytest

from closedloop import InputError, load_config, simulate
from closedloop.dsp import head
from closedloop.measures.tep import sound
from simulators.background import CAP
from tests.chance import Z_SHOWN, Z, orientation_se_deg, sd_range
from tests.scalp import DENSE, PLACES, TEN_TWENTY, Scalp
from tests.subjects import axis_error, column

QUICK = {"tep.channel": "Fz", "safety.min_interval_s": 1.2, "timing.jitter_s": 0.1, "simulation.block_s": 0.1}
MAP = {"stages.1.where": "map", "map.blocks": 1, "map.repeats": 3, "map.step_deg": 30, "map.lead_in": False}
# The aim: 14 pulses place a maximum with an SE of 10°. That SE is √(2 / pulses) / SNR, in radians.
USEFUL_SNR = np.sqrt(2 / 14) / np.radians(10)


def run(subject, settings=(), preset="tep-orientation"):
    return simulate(load_config(preset, QUICK | dict(settings)), subject=subject)


def sizes(subject, settings=()):
    """The planted and the measured size of each accepted trial in a map."""
    result = run(subject, MAP | dict(settings))
    trials, rescored = [trial for trial in result.trials if trial.accepted], result.summary.rescored
    return np.array([(subject.size(trial), rescored.get(str(trial.attempt), trial.response)) for trial in trials]).T


def snr(planted, measured, linear=True):
    """With its SE, from those of the slope and the SD. A maximum minus a minimum is not linear: noise offsets it."""
    along = planted if linear else planted - planted.mean()
    slope = measured @ along / (along @ along)
    ratio = abs(slope) * np.ptp(planted) / np.std(measured - slope * planted, ddof=2)
    return ratio, np.sqrt(np.ptp(planted) ** 2 / (along @ along) + ratio**2 / (2 * len(planted)))


def is_better(one, other):
    return one[0] - other[0] > Z_SHOWN * np.hypot(one[1], other[1])


def search_se_deg(result, best_deg=70):
    """The least that a `Scalp`'s trials allow. Its curve's depth is half its level, in whatever unit it is measured."""
    trials = [trial for trial in result.trials if trial.accepted]
    angles_deg = np.array([trial.orientation_deg for trial in trials])
    measured = np.mean([result.summary.rescored[str(trial.attempt)] for trial in trials])
    depth = measured / np.mean(2 + np.cos(2 * np.radians(angles_deg - best_deg)))
    return orientation_se_deg(angles_deg, best_deg, depth, [trial.values["tep_sd_uv"] for trial in trials])


def assert_found(result, best_deg=70):
    """Within its SEs, and never more than the 25° at which the benchmark calls an estimate wrong."""
    assert axis_error(result.best.orientation_deg, best_deg) < min(25, Z * search_se_deg(result, best_deg))


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "site"), [(TEN_TWENTY, "Fz"), (CAP, "P3"), (CAP, "T8"), (DENSE, "C4")])
def test_it_measures_better_than_the_published_feature(channels, site):
    published = {"tep.method": "published", "tep.reject_uv": 1000, "calibration.duration_s": 1}
    ours, theirs = (
        np.concatenate(
            [
                sizes(Scalp(channels, site, seed=seed), {"tep.channel": site, **method})
                for seed in range(3 if len(channels) < 64 else 1)
            ],
            axis=1,
        )
        for method in ({}, published)
    )
    assert snr(*ours)[0] > USEFUL_SNR
    assert is_better(snr(*ours), snr(*theirs, linear=False))
    # The aim for the size is a quarter, besides chance, of the largest channel's under the average reference.
    topography = Scalp(channels, site).topography
    planted = ours[0] * (topography - topography.mean()).max()
    chance = Z * np.std(ours[1] - planted) / np.sqrt(len(planted))
    assert ours[1].mean() == pytest.approx(planted.mean(), abs=planted.mean() / 4 + chance)


@pytest.mark.slow
def test_learning_finds_a_response_that_is_not_where_it_was_expected():
    def subject():
        return Scalp(CAP, "F3", size=lambda target: -6 - 3 * np.cos(2 * np.radians(target.orientation_deg)))

    learned, fixed = (sizes(subject(), {"tep.learn": learn}) for learn in (True, False))
    assert learned[1].mean() > 0
    assert is_better(snr(*learned), snr(*fixed))


@pytest.mark.slow
def test_rescoring_favours_no_trial():
    """With no response, a template that had seen a trial's own noise would score it well above zero."""
    scores = []
    for seed in range(6):
        fixed = {"stages.1": {"kind": "stimulation", "pulses": 10}}
        result = run(Scalp(seed=seed, size=lambda target: 0), fixed)
        scores += list(np.array(list(result.summary.rescored.values())) / column(result, "tep_sd_uv"))
    # Two trials are in each other's template, which at most doubles the variance of the mean.
    assert abs(np.mean(scores)) < Z * np.sqrt(2 / len(scores))
    low, high = sd_range(len(scores) - 1)
    assert low < np.std(scores, ddof=1) < high


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["muscle", "decay"])
def test_an_artefact_with_its_own_best_orientation_does_not_lead_the_search(kind):
    def subject():
        def artefact(time_s, target):
            aim = np.cos(np.radians(target.orientation_deg - 130)) ** 2
            if kind == "decay":
                return 60 * aim * np.outer(np.exp(-time_s / 0.04), np.isin(CAP, ["Fz", "F1", "FCz"]))
            twitch = np.exp(-(((time_s - 0.009) / 0.004) ** 2)) - 0.5 * np.exp(-(((time_s - 0.02) / 0.008) ** 2))
            return 120 * aim * np.outer(twitch, scalp.patch(PLACES["F5"], 0.025))

        scalp = Scalp(CAP, extra=artefact)
        return scalp

    fourteen = {"search.min_pulses": 14, "search.max_pulses": 14}
    assert_found(run(subject(), fourteen))
    misled_deg = run(subject(), {**fourteen, "tep.remove": []}).best.orientation_deg
    assert axis_error(misled_deg, 130) < axis_error(misled_deg, 70)


@pytest.mark.slow
def test_a_larger_part_that_no_target_changes_does_not_take_the_template():
    def steady(time_s, target):
        wave = np.exp(-(((time_s - 0.034) / 0.008) ** 2)) - np.exp(-(((time_s - 0.058) / 0.01) ** 2))
        return 8 * np.outer(wave, subject.patch(PLACES["FC2"], 0.03))

    def size(target):
        return 7 + 5 * np.cos(2 * np.radians(target.orientation_deg))

    subject = Scalp(CAP, extra=steady, size=size)
    alone, beside = (snr(*sizes(each), linear=False) for each in (Scalp(CAP, size=size), subject))
    assert beside[0] > USEFUL_SNR
    assert not is_better(alone, beside)


def test_sound_finds_the_noisy_electrodes_and_removes_their_noise():
    rng = np.random.default_rng(0)
    brain = head.radial_field(CAP, head.source_grid_mm()[::9]) @ rng.standard_normal((178, 2000))
    brain = (brain - brain.mean(axis=0)) / brain.std()
    sds = np.where(np.isin(CAP, ["C3", "O1"]), 3.0, 0.1)
    data = brain + sds[:, None] * rng.standard_normal(brain.shape)
    noise = sound.sensor_noise(np.cov(data - data[5]), sound.field_covariance(CAP))
    # The peer knows the true covariance: what is left of each channel after the best prediction from the others.
    left = 1 / np.diag(np.linalg.inv(np.cov(brain) + np.diag(sds**2) + 1e4))
    assert np.sqrt(noise[sds > 1]) == pytest.approx(np.sqrt(left[sds > 1]), rel=Z / np.sqrt(2 * 2000))
    assert 6 * noise[sds < 1].max() < noise[sds > 1].min()  # the factor at which the filter calls an electrode noisy
    ours, ideal = ((sound.correction(np.cov(brain), each) @ data - brain)[sds > 1].std() for each in (noise, sds**2))
    assert ours < 2 * ideal  # the aim, against the Wiener filter that knows the noise


def test_bad_channels_cost_no_trial_even_under_the_coil():
    subject = Scalp(CAP)
    subject.eeg[:, CAP.index("Fz")] = 0
    subject.eeg[:, CAP.index("P3")] *= 200
    subject.eeg[19_000:, CAP.index("F1")] = 9000  # saturates during the search
    subject.topography[[CAP.index("Fz"), CAP.index("F1")]] = 0
    result = run(subject)
    assert result.summary.accepted == result.pulses
    assert result.best.reliable
    assert_found(result)


def test_a_blink_is_kept_and_only_a_wrecked_trial_is_rejected():
    def spoil(time_s, target):
        if len(subject.pulses) == 8:
            return subject.rng.normal(0, 80, (len(time_s), 19))
        return (
            (len(subject.pulses) == 5)
            * 150
            * np.outer(np.sin(time_s / 0.3 * np.pi) ** 2, subject.patch(PLACES["Fpz"], 0.04))
        )

    subject = Scalp(extra=spoil)
    result = run(subject)
    assert [trial.attempt for trial in result.trials if not trial.accepted] == [8]
    assert_found(result)


def test_a_subject_with_no_noise_at_all():
    subject = Scalp()
    subject.eeg[:] = 0
    assert axis_error(run(subject).best.orientation_deg, 70) < 2  # search.step_deg


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"tep.channel": "E17"}, "10-05"), ({"stages.0.kind": "rest", "stages.0.duration_s": 1}, "needs a calibration")],
)
def test_what_it_cannot_work_without_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        run(Scalp(), settings)
