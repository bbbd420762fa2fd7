"""Users' transformers, which give the features of a basis."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import issparse

from kcmc_jax.intake import Data
from kcmc_jax.learners.users.fitting import UserModel
from kcmc_jax.learners.users.inputs import dose_of, inputs_for


def fit_features(transformer: Any, data: Data, seed: int) -> Callable[[np.ndarray], np.ndarray]:
    """Fit a transformer on all rows, and return the map from rows to their features."""
    user = UserModel("features", transformer, inputs_for(transformer, data, dose_of(data)))
    fitted = user.run(lambda: user.fit(np.arange(len(data)), None, data.weight, seed))
    if not hasattr(fitted, "transform"):
        raise ValueError(f"features must be transformers, but {transformer!r} has no transform.")

    def transform(rows: np.ndarray) -> np.ndarray:
        features = fitted.transform(user.inputs.take(rows))
        return np.asarray(features.toarray() if issparse(features) else features, float)

    return lambda rows: user.run(lambda: transform(rows))
