import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

from kcmc_jax.datasets import BinaryDesign, ConfoundedDesign, ContinuousDesign

N = 400_000


def covariates(design, table):
    return np.column_stack([table[name] for name in design.covariates])


def assert_mean_is(terms, expected):
    assert abs(terms.mean() - expected) < 4 * terms.std() / np.sqrt(len(terms))


@pytest.mark.parametrize(
    ("gamma", "k", "bounds"),
    [
        (1, 0.0, (3.654131, 3.654131)),
        (1.5, 0.321952, (3.493140, 3.815122)),
        (2, 0.545400, (3.381406, 3.926856)),
        (5, 1.199285, (3.054433, 4.253829)),
    ],
)
def test_binary_design_has_the_known_sharp_bounds(gamma, k, bounds):
    assert_allclose(BinaryDesign().sharp_bounds(gamma), bounds, atol=1e-6)
    assert_allclose(BinaryDesign().sharp_ate_bounds(gamma), (1 - k, 1 + k), atol=1e-6)


@pytest.mark.parametrize("design", [BinaryDesign(), ConfoundedDesign(), ConfoundedDesign(1.5)])
def test_worst_case_weights_on_a_large_sample_attain_the_sharp_bounds(design):
    """Regress out the mean, and put the extreme weights on either side of a sample quantile."""
    table, gamma = design.sample(N), 2.5
    x, t, y, p = (
        covariates(design, table),
        *map(table.get, ("treatment", "outcome", "logging_prob")),
    )
    linear = np.column_stack([np.ones(N), x])
    target = (2 * t - 1) * ((x[:, 0] > 0) - 0.3)
    sharp = design.sharp_bounds(gamma, lambda x: x[:, 0] > 0, baseline=0.3)
    for side, expected in zip((1, -1), sharp, strict=True):
        terms = np.zeros(N)
        for arm, sign in [(0, 1), (0, -1), (1, 1), (1, -1)]:
            mean = linear @ np.linalg.lstsq(linear[t == arm], y[t == arm])[0]
            noise = side * sign * (y - mean)
            excess = noise - np.quantile(noise[t == arm], 1 / (1 + gamma))
            weight = p + (1 - p) * np.where(excess < 0, gamma, 1 / gamma)
            worst = y + side * sign * (weight - 1) * excess
            terms += (t == arm) * (np.sign(target) == sign) * target / p * worst
        assert_mean_is(terms, expected)


@pytest.mark.parametrize("design", [BinaryDesign(), ConfoundedDesign()])
def test_columns_agree_with_each_other(design):
    table = design.sample(N, seed=1)
    t = table["treatment"]
    for taken, treat in [("logging_prob", "propensity"), ("target_prob", "policy")]:
        assert_allclose(table[taken], np.where(t, table[treat], 1 - table[treat]))
    assert_mean_is((t - table["propensity"]) * table["x2"], 0)
    terms = table["target_prob"] / table["logging_prob"] * table["outcome"]
    assert_mean_is(terms, design.sharp_bounds(1)[0])


def test_confounded_design_is_a_causal_model_with_odds_ratio_gamma():
    """Simulate forwards, U and then T, which reveals both potential outcomes."""
    design, rng = ConfoundedDesign(), np.random.default_rng(2)
    x = rng.normal(size=(N, 2))
    logit = x @ [0.25, -0.5]
    low, high = expit(logit - np.log(3)), expit(logit + np.log(3))
    u = rng.random(N) < (expit(logit) - low) / (high - low)
    t = rng.random(N) < np.where(u, high, low)
    y0 = x[:, 1] + 3 * u + 1.5 * rng.normal(size=N)
    y1 = y0 + x[:, 0] - 1

    assert_mean_is(np.where(x[:, 0] > x[:, 1], y1, y0), design.value(lambda x: x[:, 0] > x[:, 1]))
    assert_mean_is(y1 - y0, design.ate)
    table = design.sample(N)
    for arm, y in enumerate((y0, y1)):
        logged = table["outcome"][table["treatment"] == arm]
        assert stats.ks_2samp(logged, y[t == arm]).pvalue > 1e-3


def test_confounding_misleads_and_the_true_gamma_does_not():
    design = ConfoundedDesign()
    lower, upper = design.sharp_ate_bounds(design.gamma)
    assert lower < design.ate < 0 < design.sharp_ate_bounds(1)[0] < upper

    def true_gain_of_best_threshold(gamma):
        policies = [lambda x, c=c: x[:, 0] > c for c in np.arange(-1, 2, 0.25)]
        best = max(policies, key=lambda policy: design.sharp_bounds(gamma, policy, 0.0)[0])
        return design.value(best, baseline=0.0)

    assert true_gain_of_best_threshold(1) == pytest.approx(
        stats.norm.pdf(0.5) - stats.norm.cdf(0.5), abs=1e-3
    )
    assert true_gain_of_best_threshold(design.gamma) > 0.07


def test_continuous_design_logs_the_papers_model():
    design = ContinuousDesign()
    table = design.sample(N)
    x, t = covariates(design, table), table["treatment"]
    center = expit(x @ [0, 0.75, -0.5, 0, -1])
    assert_allclose(table["logging_prob"], stats.norm.pdf(t, center))
    assert_allclose(table["target_prob"], stats.norm.pdf(t, x @ [1, 0.5, -0.5, 0, 0], 0.5))

    def mean(t):
        control = 2.5 + x @ [0, 0.5, -0.5, 0, 0]
        return (1 - t) * control + t * (0.5 + x @ [-1.5, 1.5, -2, 1, 0.5])

    noise = (table["outcome"] - mean(t)) / np.hypot(1 - t, t)
    assert stats.kstest(noise, "norm").pvalue > 1e-3
    assert stats.kstest(t - center, "norm").pvalue > 1e-3

    # Under the policy itself, with weight Γ on the lowest third of the noise and 1/Γ elsewhere.
    t = np.random.default_rng(5).normal(table["policy_mean"], design.policy_std)
    tilted = np.where(noise < np.quantile(noise, 1 / 3), 2, 0.5) * noise * np.hypot(1 - t, t)
    assert_mean_is(mean(t), design.value())
    assert_mean_is(mean(t) + tilted, design.sharp_bounds(2)[0])
    assert_mean_is(mean(t) - tilted, design.sharp_bounds(2)[1])


@pytest.mark.parametrize("design", [BinaryDesign(), ConfoundedDesign(), ContinuousDesign()])
def test_the_seed_fixes_the_sample(design):
    first, again, other = (design.sample(5, seed)["outcome"] for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert np.all(first != other)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BinaryDesign().sample(0), "`n` must be"),
        (lambda: BinaryDesign().sample(1e3), "`n` must be a whole number"),
        (lambda: BinaryDesign().sharp_bounds(0.5), "at least 1"),
        (lambda: ContinuousDesign().sharp_bounds([1, 2]), "one finite number"),
        (lambda: ConfoundedDesign(np.nan), "at least 1"),
        (lambda: ConfoundedDesign().value(lambda x: x[:, 0]), r"policy must give .* \[0, 1\]"),
        (lambda: ConfoundedDesign().value(1, np.ones(9)), "baseline must be a number"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
