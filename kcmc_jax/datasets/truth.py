"""The integrals behind a design's true value and sharp bounds."""

from functools import cache

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, roots_hermitenorm

from kcmc_jax.support.normal import normal_density

Quadrature = tuple[Float[np.ndarray, "m d"], Float[np.ndarray, " m"]]


@cache
def hermite_rule(dimension: int) -> Quadrature:
    """Nodes and weights for the mean of a smooth function of N(0, I), good to about 1e-7."""
    nodes, weights = roots_hermitenorm({1: 1000, 2: 100}.get(dimension, 12))
    index = np.indices([len(nodes)] * dimension).reshape(dimension, -1).T
    return nodes[index], np.prod(weights[index] / weights.sum(), axis=1)


@cache
def sobol_rule(dimension: int) -> Quadrature:
    """The same for a function with jumps, such as a threshold policy, good to about 1e-3."""
    from scipy.stats import qmc  # slow to import

    count = 2**18
    # The unscrambled points are multiples of 1/count; the shift moves them off the edge.
    points = qmc.Sobol(dimension, scramble=False).random(count) + 0.5 / count
    return ndtri(points), np.full(count, 1 / count)


def check_gamma(gamma: float) -> float:
    """Return Γ as a float, if it is a level of confounding."""
    if np.ndim(gamma) != 0 or not 1 <= gamma < np.inf:
        raise ValueError(f"gamma must be one finite number of at least 1, but is {gamma!r}.")
    return float(gamma)


def largest_drop(gamma: float, shift: float = 0.0, share: float = 0.0, std: float = 1.0) -> float:
    """How far weights in [1/Γ, Γ] with mean 1 can lower the mean of shift·U + N(0, std²).

    U is 1 with probability `share`. The worst weights are Γ below the quantile at 1/(1 + Γ) and
    1/Γ above it. With no U this is std·(Γ − 1/Γ)·φ(Φ⁻¹(1/(1 + Γ))).
    """
    gamma = check_gamma(gamma)
    tau = 1 / (1 + gamma)
    mass = np.array([1 - share, share])
    means = shift * (np.array([0.0, 1.0]) - share)
    reach = abs(shift) + std * (1 - ndtri(tau))
    quantile = brentq(lambda q: mass @ ndtr((q - means) / std) - tau, -reach, reach)
    z = (quantile - means) / std
    return float((gamma - 1 / gamma) * mass @ (std * normal_density(z) - means * ndtr(z)))
