"""Each part of the analyses against a peer or a closed form."""

import warnings

import mne_connectivity
import networkx as nx
import numpy as np
import pytest
from scipy import integrate, signal, stats
from statesegmentation import GSBS
from statsmodels.tsa.api import VAR

from closedloop import InputError, analysis
from closedloop.analysis.causal_pathways.boundaries import search_boundaries
from closedloop.analysis.directed_flow.graphs import graph_measures
from closedloop.analysis.effective_connectivity.eyes import sobi
from closedloop.analysis.effective_connectivity.maps import bhattacharyya
from closedloop.analysis.effective_connectivity.mvar import largest_root
from closedloop.analysis.state_dependence.regression import judge
from closedloop.analysis.statistics import paired, welch
from tests.planted import autoregress, coupled

RATE_HZ = 250.0
CHAIN = coupled(3, [(0, 1, 0.15), (1, 2, 0.15)])
FREQUENCIES_HZ = np.arange(1.0, 51.0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_mvar_fit_and_its_order_are_those_of_statsmodels(rng):
    [series] = autoregress([coupled(3, [(0, 1, 0.15)], lag=4)] * 4000, 1, rng)
    series -= series.mean(axis=1, keepdims=True)
    own, peer = analysis.fit_mvar(series), VAR(series.T).fit(maxlags=12, ic="bic", trend="n")
    assert own.order == peer.k_ar == 4
    np.testing.assert_allclose(own.coefficients, peer.coefs, atol=1e-6)
    np.testing.assert_allclose(own.noise, peer.sigma_u_mle, atol=1e-6)


def test_the_directed_measures_of_a_pair_have_their_closed_forms():
    own, link, other, variances = 0.5, 0.4, -0.3, np.array([4.0, 1.0])
    measures = analysis.mvar_measures([[[own, 0], [link, other]]], np.diag(variances), FREQUENCIES_HZ, RATE_HZ)
    source = np.abs(1 - own * np.exp(-2j * np.pi * FREQUENCIES_HZ / RATE_HZ)) ** 2
    plain, weighted = np.sqrt(link**2 / (link**2 + source)), np.sqrt(4 * link**2 / (4 * link**2 + source))
    for name, values in measures.items():
        np.testing.assert_allclose(values[:, 1, 0], plain if name in ("dtf", "pdc") else weighted)
        np.testing.assert_allclose(values[:, 0, 1], weighted * ("coherence" in name), atol=1e-12)


def test_only_the_partial_measures_are_blind_to_an_indirect_link():
    measures = analysis.mvar_measures(CHAIN, np.eye(3), FREQUENCIES_HZ, RATE_HZ)
    seen = {name for name, values in measures.items() if values[:, 2, 0].max() > 1e-9}
    assert seen == {"dc", "dtf", "coherence"}


def test_the_models_coherence_is_that_of_mne_connectivity(rng):
    trials = np.array([[1, 0, 0], [0.5, 1, 0], [0, -0.3, 1]]) @ autoregress([CHAIN] * 500, 300, rng)
    model = analysis.fit_mvar(trials)
    peer = mne_connectivity.spectral_connectivity_epochs(
        trials, sfreq=RATE_HZ, mode="fourier", fmin=3, fmax=50, verbose=False
    )
    own = analysis.mvar_measures(model.coefficients, model.noise, np.array(peer.freqs), RATE_HZ)["coherence"]
    difference = (own - peer.get_data("dense").transpose(2, 0, 1))[:, *np.tril_indices(3, -1)]
    assert np.abs(difference.mean(axis=0)).max() < 0.02
    assert np.abs(difference).mean() < 0.04


def test_an_average_reference_and_an_unstable_model_are_handled(rng):
    trials = autoregress([coupled(20, [(0, 1, 0.1)])] * 200, 50, rng)
    model = analysis.fit_mvar(trials - trials.mean(axis=1, keepdims=True))
    measures = analysis.mvar_measures(model.coefficients, model.noise, FREQUENCIES_HZ, RATE_HZ)
    assert model.rank == 19
    assert all(((values >= 0) & (values <= 1 + 1e-9)).all() for values in measures.values())
    assert measures["gpdc"][:, 1, 0].mean() > 2 * measures["gpdc"][:, 0, 1].mean()
    growing = analysis.fit_mvar(autoregress([coupled(2, pole=1.02)] * 200, 5, rng), 2)
    assert growing.damped
    assert largest_root(growing.coefficients) == pytest.approx(0.999)


def test_iplv_is_that_of_mne_connectivity(rng):
    """Its PLV and its corrected iPLV give the plain one."""
    times_s, lags = np.arange(1000) / RATE_HZ, np.radians([0, 0, 20, 50, 90, 140, 230])
    wander = 0.3 * np.sin(2 * np.pi * 0.4 * times_s + rng.uniform(0, 7, (12, len(lags), 1)))
    trials = np.cos(2 * np.pi * 10 * times_s - lags[:, None] + wander) + 0.2 * rng.standard_normal(wander.shape)
    pairs = (np.zeros(len(lags) - 1, int), np.arange(1, len(lags)))
    plv, corrected = (
        own.get_data()[..., 0]
        for own in mne_connectivity.spectral_connectivity_time(
            trials, [10.0], ["plv", "ciplv"], indices=pairs, sfreq=RATE_HZ, n_cycles=7, verbose=False
        )
    )
    peer = corrected * np.sqrt((1 - plv**2) / (1 - corrected**2))
    np.testing.assert_allclose(analysis.iplv(trials, RATE_HZ, (9, 11))[:, 1:], peer, atol=0.06)


def test_the_phase_slope_index_is_that_of_mne_connectivity(rng):
    trials = autoregress([CHAIN] * 250, 40, rng)
    index, z = analysis.phase_slope(trials, RATE_HZ, (6, 30))
    peer = mne_connectivity.phase_slope_index(
        trials, indices=([0, 0, 1], [1, 2, 2]), sfreq=RATE_HZ, mode="fourier", fmin=5.5, fmax=30.5, verbose=False
    )
    np.testing.assert_allclose(index[np.triu_indices(3, 1)], peer.get_data().ravel(), rtol=1e-6)
    assert min(z[0, 1], z[1, 2], -z[1, 0]) > 4


def test_the_multivariate_index_ignores_mixing_and_is_the_plain_one_for_single_channels(rng):
    trials = autoregress([coupled(4, [(0, 2, 0.1), (1, 3, 0.1)])] * 250, 80, rng)
    first, second = trials[:, :2], trials[:, 2:]
    index, z = analysis.multivariate_phase_slope(first, second, RATE_HZ, (6, 30))
    mixed = analysis.multivariate_phase_slope(
        rng.normal(size=(2, 2)) @ second, rng.normal(size=(2, 2)) @ first, RATE_HZ, (6, 30)
    )
    assert z > 4
    assert mixed == pytest.approx((-index, -z))
    single = analysis.multivariate_phase_slope(first[:, :1], second[:, :1], RATE_HZ, (6, 30))[0]
    assert single == pytest.approx(analysis.phase_slope(trials, RATE_HZ, (6, 30))[0][0, 2], rel=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_the_boundaries_are_those_of_statesegmentation(seed):
    rng = np.random.default_rng(seed)
    series = np.repeat(rng.random((8, 5)), rng.integers(8, 30, 5), axis=1)
    series += (0.05 + 0.15 * seed) * rng.standard_normal(series.shape)
    peer = GSBS(kmax=12, x=series.T, statewise_detection=False, finetune=0)
    with warnings.catch_warnings(action="ignore"):
        peer.fit(False)
    assert analysis.state_boundaries(series, 12).tolist() == np.flatnonzero(peer.deltas).tolist()
    np.testing.assert_allclose(search_boundaries(series, 12)[1], peer.tdists[2:13])


def test_clean_states_silence_and_sameness_have_their_boundaries():
    series = np.repeat(np.c_[np.eye(3), np.zeros(3)], [10, 20, 5, 7], axis=1)
    assert analysis.state_boundaries(series[:, :35], 20).tolist() == [10, 30]
    assert {10, 30} <= set(analysis.state_boundaries(series, 20))
    assert analysis.state_boundaries(series[:, :10], 99).tolist() == analysis.state_boundaries(series, 1).tolist() == []


def test_swadtf_settles_at_its_closed_form(rng):
    transfer = np.array(
        [
            np.linalg.inv(
                np.eye(3) - sum(own * np.exp(-2j * np.pi * hz * lag / RATE_HZ) for lag, own in enumerate(CHAIN, 1))
            )
            for hz in range(8, 13)
        ]
    )
    power = np.abs(transfer) ** 2
    truth = np.array([[sum(own[i, j] * own[j].sum() for own in power) for j in range(3)] for i in range(3)])
    flow = analysis.swadtf(autoregress([CHAIN] * 600, 20, rng), RATE_HZ, (8, 12), update=1e-4)
    np.testing.assert_allclose(flow[..., -1], truth / truth.sum(axis=1, keepdims=True), atol=0.05)
    np.testing.assert_allclose(flow.sum(axis=1), 1)


@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_swadtf_follows_a_reversal_in_one_trial_at_any_scale(rng, scale):
    [series] = autoregress([coupled(4, [(0, 1, 0.2)])] * 700 + [coupled(4, [(1, 0, 0.2)])] * 700, 1, rng)
    flow = analysis.swadtf(scale * series, RATE_HZ, (8, 20))
    early, late = flow[..., 300:700].mean(axis=-1), flow[..., 1000:].mean(axis=-1)
    assert flow.shape == (4, 4, 1400)
    assert min(early[1, 0] / early[0, 1], late[0, 1] / late[1, 0]) > 2


def test_swadtf_takes_copies_and_flat_regions(rng):
    [series] = autoregress([CHAIN] * 300, 1, rng)
    flow = analysis.swadtf(np.r_[series - series.mean(axis=0), series[:1], np.zeros((1, 300))], RATE_HZ, (8, 12))
    np.testing.assert_allclose(flow.sum(axis=1), 1)


def test_sparse_nmf_recovers_its_factors_within_its_constraints(rng):
    modules = np.kron(np.eye(4), np.ones((10, 1))) * rng.uniform(0.3, 1, (40, 4))
    activity = modules @ rng.random((4, 200)) ** 3 + 0.01 * rng.random((40, 200))
    found, weights, error = analysis.sparse_nmf(activity, 4, 0.25)
    assert np.corrcoef(modules.T, found.T)[:4, 4:].max(axis=1).min() > 0.99
    assert ((found > 0).sum(axis=0).max(), found.max(axis=0).tolist(), weights.min() >= 0) == (10, [1.0] * 4, True)
    assert error == pytest.approx(np.square(activity - found @ weights).sum() / np.square(activity).sum())


def test_the_graph_measures_of_a_ring_and_a_clique():
    ring = np.roll(np.eye(5), 1, axis=0)
    assert graph_measures(ring, 0.25)[0] == pytest.approx([0, 0.5, 0, (1 + 1 / 2 + 1 / 3 + 1 / 4) / 4])
    flow = nx.to_numpy_array(nx.lollipop_graph(4, 3))
    whole, nodal = graph_measures(flow, flow.sum() / 42)
    assert whole[3] == pytest.approx(nx.global_efficiency(nx.lollipop_graph(4, 3)))
    assert nodal[0].tolist() == [1, 1, 1, 0.5, 0, 0, 0]


def test_the_bhattacharyya_distance_is_its_integral_and_passes_1(rng):
    first, second = rng.normal(0, 1, 50), rng.normal(6, 2, 70)
    one, two = (stats.norm(own.mean(), own.std(ddof=1)) for own in (first, second))
    overlap = integrate.quad(lambda x: np.sqrt(one.pdf(x) * two.pdf(x)), -20, 30)[0]
    assert bhattacharyya(first, second) == pytest.approx(-np.log(overlap))
    assert bhattacharyya(first, second) > 1


def test_sobi_separates_sources_by_their_spectra(rng):
    sources = np.array(
        [signal.lfilter(*signal.iirpeak(hz, 3, RATE_HZ), rng.normal(size=(20, 500))) for hz in (3, 10, 24)]
    )
    mixing = rng.normal(size=(6, 3))
    found = sobi(mixing @ sources.swapaxes(0, 1), RATE_HZ)[0]
    assert np.abs(np.corrcoef(mixing.T, found.T)[:3, 3:]).max(axis=1).min() > 0.99


def test_the_t_tests_are_scipys(rng):
    first, second = rng.normal(size=(9, 4)), rng.normal(1, 2, (14, 4))
    np.testing.assert_allclose(welch(first, second), stats.ttest_ind(first, second, equal_var=False)[:2])
    np.testing.assert_allclose(paired(second), stats.ttest_1samp(second, 0)[:2])


@pytest.mark.parametrize(
    ("aics", "preferred"),
    [
        ((2106.5, 2004.8, 2071.6, 1971.0), "both"),
        ((1416.8, 1414.6, 1299.5, 1298.6), "both"),
        ((1724.4, 1716.9, 1726.9, 1719.1), "phase"),
        ((1867.0, 1863.6, 1858.4, 1855.5), "both"),
        ((1931.0, 1933.8, 1932.9, 1935.7), "constant"),
        ((1823.4, 1830.1, 1822.4, 1824.8), "network"),
        ((2178.2, 2180.3, 2173.6, 2176.2), "network"),
        ((1626.0, 1622.9, 1602.1, 1597.7), "both"),
    ],
)
def test_the_choice_of_model_is_that_in_table_1_of_marzetti_et_al(aics, preferred):
    assert judge(dict(zip(("constant", "phase", "network", "both"), aics, strict=True)))[0] == preferred


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda series: analysis.swadtf(series * np.nan, RATE_HZ, (8, 12)), "NaN"),
        (lambda series: analysis.swadtf(series[0], RATE_HZ, (8, 12)), "shape"),
        (lambda series: analysis.swadtf(series, RATE_HZ, (8, 200)), "below half"),
        (lambda series: analysis.swadtf(series[:, :5], RATE_HZ, (8, 12)), "too few"),
        (lambda series: analysis.fit_mvar(series[:, :12], 5), "too few trials"),
        (lambda series: analysis.fit_mvar(series * 0), "flat"),
        (lambda series: analysis.mvar_measures([np.eye(2)], np.eye(2), [0.0], RATE_HZ), "unstable"),
        (lambda series: analysis.sparse_nmf(series, 2, 0.5), "rectify"),
        (lambda series: analysis.phase_slope(series[:, :20], RATE_HZ, (8, 12)), "too short"),
        (lambda series: analysis.state_boundaries(series, 0), "max_states"),
        (lambda series: analysis.flow(series, RATE_HZ, -0.2, connectome=np.ones((4, 4))), "wrong size"),
        (lambda series: analysis.flow(series, RATE_HZ, 0.0), "needs trials of"),
        (lambda series: analysis.flow(series, RATE_HZ, -0.2, ordr=3), "flow.order"),
        (lambda series: analysis.states(np.tile(series, (5, 1, 3)), RATE_HZ, -1.1), "too few trials"),
        (lambda series: analysis.effective(np.tile(series, (5, 2, 3)), RATE_HZ, -0.6), "too few trials"),
        (lambda series: analysis.effective(np.tile(series, (20, 2, 3)), RATE_HZ, -0.6, conditions=[0, 1]), "20 trials"),
    ],
)
def test_what_cannot_be_analysed_is_refused_by_name(rng, call, said):
    with pytest.raises(InputError, match=said):
        call(rng.standard_normal((3, 100)))
