"""What weighted least squares in NumPy shares. `linalg` has the counterparts in JAX."""

import numpy as np


def weighted_gram(design: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return Xᵀ·diag(weight)·X, in the form for which BLAS has a symmetric product."""
    scaled = design * np.sqrt(weight)[:, None]
    return scaled.T @ scaled
