"""A design with a nonlinear mean, for the neural dual. bench/ runs it in full."""

import dataclasses

import numpy as np
from scipy.special import expit
from scipy.stats import norm

import kcmc_jax as kcmc


def simulate(n, seed):
    """Return a problem with the basis of `Linear()` features, the inputs, and each row's mean."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3))
    propensity, policy = expit(0.5 * x[:, 0]), expit(x[:, 1])
    t = rng.random(n) < propensity
    mean = 2 * np.sin(2 * x[:, 0]) + np.where(t, x[:, 1] * x[:, 2], np.abs(x[:, 1]))
    p, pi = np.where(t, propensity, 1 - propensity), np.where(t, policy, 1 - policy)
    basis = kcmc.build_basis(kcmc.Linear().fit(x).transform(x), t, p, pi)
    return kcmc.Problem(mean + rng.normal(size=n), p, pi, basis), np.column_stack([t, x]), mean


def compare(n, seed, side, gamma=2.0):
    """Return the distances from IPW of three bounds, all on the network's held-out rows."""
    (problem, inputs, mean), model = simulate(n, seed), kcmc.Tan(gamma)
    neural = kcmc.neural_bound(problem, model, inputs, side=side, seed=seed, progress=False)
    sign, rows = 1 if side == "lower" else -1, neural.held_out
    signed = dataclasses.replace(problem, outcome=sign * problem.outcome)
    reward = np.asarray(signed.reward)[rows]

    def gains(theta, basis):
        loss = kcmc.dual_loss(theta, dataclasses.replace(signed, basis=basis), model)
        return np.asarray(loss)[rows] + reward

    fit = kcmc.lower_bound(dataclasses.replace(signed, sample_weight=~rows), model)
    quantile = sign * mean + norm.ppf(1 / (1 + gamma))
    oracle = gains(kcmc.Theta(np.ones(1), 0.0), np.asarray(problem.ratio * quantile)[:, None])
    # With unit normal noise the sharp distance is k·E Σ π(1 − p), and that mean is 1/2 here.
    sharp = (gamma - 1 / gamma) * norm.pdf(norm.ppf(1 / (1 + gamma))) / 2
    return {
        "Linear()": gains(fit.theta, problem.basis).mean(),
        "neural": reward.mean() - sign * float(neural.value),
        "true quantile": oracle.mean(),
        "sharp": sharp,
        "noise": oracle.std() / np.sqrt(len(oracle)),
    }
