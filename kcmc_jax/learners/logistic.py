"""The unpenalised logit in sample, which is the default propensity of `normalized` and `plain`."""

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from kcmc_jax.intake import Data


def linear_logit(data: Data) -> np.ndarray:
    """The (n, K) fitted probabilities. Where arms separate they end near 0 and 1."""
    x = data.covariates
    mass = data.weight / len(data)
    if x.shape[1] == 0:
        return np.tile(np.bincount(data.action, mass), (len(data), 1))
    # Without a penalty only the span matters, and L-BFGS is fastest on uncorrelated columns.
    variances, axes = eigh((x.T * mass) @ x)
    present = variances > 1e-12 * variances[-1]
    x = np.column_stack([np.ones(len(x)), x @ (axes[:, present] / np.sqrt(variances[present]))])
    taken = np.arange(len(x)), data.action

    def loss_and_gradient(slopes: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_softmax(x @ slopes.reshape(x.shape[1], -1), axis=1)
        errors = np.exp(logs)
        errors[taken] -= 1
        return -mass @ logs[taken], (x.T @ (mass[:, None] * errors)).ravel()

    options = {"maxiter": 500, "gtol": 1e-9, "ftol": 1e-14}
    start = np.zeros(x.shape[1] * data.arm_count)
    slopes = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options=options).x
    return softmax(x @ slopes.reshape(x.shape[1], -1), axis=1)
