"""Small problems of the kinds that trouble a solver. All have one shape, to share compilations."""

import numpy as np

import kcmc_jax as kcmc

DESIGNS = ("plain", "ties", "heavy tails", "three arms", "signed", "certain row", "weighted")


def arrays(design="plain", seed=0, n=120, columns=7):
    """Return the arguments of a `Problem`, with a constant first in the basis."""
    rng = np.random.default_rng(seed)
    arms = 3 if design == "three arms" else 2
    x = rng.normal(size=(n, (columns - 1) // arms - 1))
    if design == "ties":
        x = np.round(x)

    def softmax():
        odds = np.exp(x @ rng.normal(size=(x.shape[1], arms)) / np.sqrt(x.shape[1]))
        return odds / odds.sum(1, keepdims=True)

    logging, target = softmax(), softmax()
    action = (rng.random((n, 1)) > logging.cumsum(1)).sum(1)
    p, pi = logging[np.arange(n), action], target[np.arange(n), action]
    noise = rng.standard_t(1.5, n) if design == "heavy tails" else rng.normal(size=n)
    y = 1 + action + x[:, 0] + np.sin(2 * x[:, -1]) + noise
    if design == "ties":
        y = (y > 1.5).astype(float)
    if design == "signed":
        pi = 2.0 * action - 1
    if design == "certain row":
        p[0] = 1
    features = np.column_stack([np.ones(n), x]) * (pi / p)[:, None]
    basis = np.column_stack([np.ones(n), *(features * (action == t)[:, None] for t in range(arms))])
    basis = np.pad(basis, [(0, 0), (0, columns - basis.shape[1])])
    weight = rng.integers(0, 4, n).astype(float) if design == "weighted" else np.ones(n)
    return {
        "outcome": y,
        "logging_prob": p,
        "target_prob": pi,
        "basis": basis,
        "sample_weight": weight,
    }


def make(design="plain", seed=0, n=120, columns=7, **changes):
    return kcmc.Problem(**arrays(design, seed, n, columns) | changes)
