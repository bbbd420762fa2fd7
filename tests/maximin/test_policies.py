import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, softmax
from scipy.stats import norm

import kcmc_jax as kcmc
from kcmc_jax.maximin.staged import stage

RNG = np.random.default_rng(0)
X = RNG.normal(size=(6, 2))


def shaken(policy):
    rng = np.random.default_rng(1)
    return jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), policy)


def test_each_class_computes_its_formula():
    arm, rows = np.arange(6) % 3, np.arange(6)
    logistic = shaken(kcmc.LogisticPolicy(2))
    treat = expit(X @ logistic.weights[0] + logistic.biases[0])[:, 0]
    np.testing.assert_allclose(logistic.predict(X), treat)
    np.testing.assert_allclose(logistic.prob(X, arm == 1), np.where(arm == 1, treat, 1 - treat))

    network = shaken(kcmc.SoftmaxPolicy(2, 3, hidden=(4,)))
    (inner, outer), (inner_bias, outer_bias) = network.weights, network.biases
    chances = softmax(np.tanh(X @ inner + inner_bias) @ outer + outer_bias, axis=1)
    np.testing.assert_allclose(network.predict(X), chances)
    np.testing.assert_allclose(network.target_fn(X, arm)(network), chances[rows, arm])

    gaussian = shaken(kcmc.GaussianPolicy(2, 0.7))
    mean = (X @ gaussian.weights[0] + gaussian.biases[0])[:, 0]
    np.testing.assert_allclose(gaussian.predict(X), mean)
    np.testing.assert_allclose(gaussian.prob(X, X[:, 0]), norm.pdf(X[:, 0], mean, 0.7))


@pytest.mark.parametrize("policy", [kcmc.LogisticPolicy(2), kcmc.SoftmaxPolicy(2, 3)])
def test_an_unknown_action_is_refused_or_under_a_transform_nan(policy):
    action = np.array([0, 1, -1, 3, 0.5, 1])
    with pytest.raises(ValueError, match=r"`action` must be.*3 of 6.*row 2"):
        policy.target_fn(X, action)
    assert np.isnan(jax.jit(type(policy).prob)(policy, X, action)).tolist() == [0, 0, 1, 1, 1, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kcmc.LogisticPolicy(3).predict(X), "2 columns, but the policy takes 3"),
        (lambda: kcmc.LogisticPolicy(2).predict(X * np.nan), "`x` must be finite"),
        (lambda: kcmc.LogisticPolicy(2).prob(X, [0, 1]), r"shape \(6,\)"),
        (lambda: kcmc.LogisticPolicy(2, hidden=16), r"as in \(16,\)"),
        (lambda: kcmc.LogisticPolicy(2, hidden=(0,)), "`hidden`"),
        (lambda: kcmc.SoftmaxPolicy(2, 1), "`arms`"),
        (lambda: kcmc.GaussianPolicy(2, 0), "`std`"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_staged_functions_share_a_key_only_if_they_compute_the_same():
    def key(function):
        return jax.tree.structure(stage(function, jnp.ones(2), differentiable=True))

    def steep(slope):
        same = jax.custom_jvp(lambda z: z)
        same.defjvp(lambda z, dz: (z[0], slope * dz[0]))
        return same

    def nested(matrix):
        return jax.jit(lambda z: matrix @ z)

    def calls_back(z):
        return z + jax.pure_callback(lambda: np.ones(2), jax.ShapeDtypeStruct((2,), float))

    large = RNG.normal(size=(5000, 2))
    edited = np.where(np.arange(5000)[:, None] == 2500, 0, large)
    assert key(lambda z: X @ z) == key(lambda z: (X + 1) @ z)
    assert key(lambda z: 0.1 * z) != key(lambda z: np.nextafter(0.1, 1) * z)
    assert key(steep(2.0)) != key(steep(3.0))
    assert key(nested(large)) == key(nested(large.copy())) != key(nested(edited))
    assert key(calls_back) != key(calls_back)
