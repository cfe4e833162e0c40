import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, ExpSineSquared

from closedloop.planners.search.gp import Posterior, periodic_kernel
from closedloop.planners.search.gradient import log_knowledge_gradient
from closedloop.planners.search.published import fit, settled
from closedloop.planners.search.settings import SearchSettings

GRID = np.arange(0, 360, 5.0)


def example(n=25):
    rng = np.random.default_rng(3)
    angles = rng.uniform(0, 360, n)
    return angles, 5 + 2 * np.cos(2 * np.radians(angles - 40)) + rng.normal(0, 2, n)


@pytest.mark.parametrize("smoothness", [0.5, 2.0])
def test_posterior_matches_scikit_learn(smoothness):
    angles, values = example()
    ours = Posterior(periodic_kernel(3.0, smoothness), angles, values, prior_mean=4.0, noise=1.5)
    kernel = ConstantKernel(3.0) * ExpSineSquared(length_scale=(2 * smoothness) ** -0.5, periodicity=360)
    peer = GaussianProcessRegressor(kernel, alpha=1.5, optimizer=None).fit(angles[:, None], values - 4.0)
    mean, covariance = peer.predict(GRID[:, None], return_cov=True)
    np.testing.assert_allclose(ours.mean(GRID), mean + 4.0, atol=1e-9)
    np.testing.assert_allclose(ours.covariance(GRID), covariance, atol=1e-9)


def test_gradient_matches_monte_carlo_with_refitted_models():
    angles, values = example(8)
    kernel, options = periodic_kernel(3.0, 1.0), {"prior_mean": 5.0, "noise": 2.0}
    model = Posterior(kernel, angles, values, **options)
    mean, covariance = model.mean(GRID), model.covariance(GRID)
    ours = np.exp(log_knowledge_gradient(mean, covariance, 2.0))
    draws = stats.norm.ppf((np.arange(1500) + np.random.default_rng(0).random(1500)) / 1500)
    for index in (0, 20, int(ours.argmax())):
        outcomes = mean[index] + np.sqrt(covariance[index, index] + 2.0) * draws
        tops = [
            Posterior(kernel, np.r_[angles, GRID[index]], np.r_[values, y], **options).mean(GRID).max()
            for y in outcomes
        ]
        assert ours[index] == pytest.approx(np.mean(tops) - mean.max(), rel=0.03, abs=5e-4)


@given(st.integers(0, 10_000), st.integers(2, 12), st.booleans())
def test_gradient_matches_quadrature_even_with_ties(seed, size, ties):
    rng = np.random.default_rng(seed)
    root, mean = rng.normal(size=(size, 3)), rng.normal(size=size)
    if ties:
        root, mean = np.round(root), np.round(mean)
    covariance = root @ root.T
    z = np.linspace(-9, 9, 20001)
    slopes = covariance / np.sqrt(1 + np.diag(covariance))[:, None]
    tops = (mean[:, None] + slopes[..., None] * z).max(axis=1)
    expected = integrate.trapezoid(tops * stats.norm.pdf(z), z) - mean.max()
    np.testing.assert_allclose(np.exp(log_knowledge_gradient(mean, covariance, 1.0)), expected, atol=1e-5)


def test_gradient_still_ranks_where_a_plain_one_underflows():
    logs = log_knowledge_gradient(np.array([0.0, -100.0, -200.0]), np.diag([1e-8, 1.0, 1.0]), 1.0)
    z = 100 * np.sqrt(2)
    assert np.exp(logs).max() == 0
    assert logs[1] == pytest.approx(stats.norm.logpdf(z) - 2 * np.log(z) - np.log(2) / 2, abs=1e-3)
    assert logs[1] > logs[2] > logs[0] > -np.inf


def test_identical_responses_give_a_flat_posterior():
    np.testing.assert_allclose(fit(np.array([0.0, 180.0]), np.array([3.0, 3.0]), 0.5).mean(GRID), 3.0)


@pytest.mark.parametrize(
    ("estimates", "expected"),
    [([358, 2] * 5, True), ([10] * 9, False), ([30] + [10] * 10, True), (list(range(0, 40, 4)), False)],
)
def test_stop_rule(estimates, expected):
    assert settled(estimates, SearchSettings()) is expected
