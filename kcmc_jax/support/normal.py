"""The normal density in NumPy, since `scipy.stats` takes half a second to import."""

import numpy as np


def normal_density(
    x: np.ndarray, mean: np.ndarray | float = 0.0, std: np.ndarray | float = 1.0
) -> np.ndarray:
    """Return the density of N(mean, std²) at x."""
    return np.exp(-0.5 * ((x - mean) / std) ** 2) / (std * np.sqrt(2 * np.pi))
