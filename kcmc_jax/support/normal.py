"""The normal density and its quadrature, in NumPy: `scipy.stats` is slow to import."""

import numpy as np


def normal_density(
    x: np.ndarray, mean: np.ndarray | float = 0.0, std: np.ndarray | float = 1.0
) -> np.ndarray:
    """Return the density of N(mean, std²) at x."""
    return np.exp(-0.5 * ((x - mean) / std) ** 2) / (std * np.sqrt(2 * np.pi))


def even_draws(count: int) -> np.ndarray:
    """Return numbers in (0, 1) of which any run is evenly spread, by the golden ratio."""
    return np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1


def normal_lattice(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights (rows, 12) for a mean under the standard normal.

    The trapezoid rule is all but exact for a smooth function. Each row shifts its nodes by its own
    amount, so the errors at a kink or a jump cancel over the rows, where those of Gauss and
    Hermite's rule would add up.
    """
    nodes = 0.8 * (np.arange(-6, 6) + even_draws(rows)[:, None])
    weights = normal_density(nodes)
    return nodes, weights / weights.sum(axis=1, keepdims=True)
