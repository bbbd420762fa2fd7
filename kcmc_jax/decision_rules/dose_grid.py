"""The predicted value of a Gaussian policy, as a differentiable function of its mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri

from kcmc_jax.intake import Data
from kcmc_jax.learners import AtDoses

_DOSES = 41
_NODES = 200
# The grid spans all but this share of the logged doses at each end.
_TAIL = 0.005


@dataclass(frozen=True)
class DoseGrid:
    """Each row's predicted outcome at the same doses. Beyond them it is held level."""

    doses: np.ndarray
    outcomes: np.ndarray  # (n, doses)

    @classmethod
    def predict(cls, data: Data, outcome_at: AtDoses) -> Self:
        logged = np.quantile(
            data.action[data.off_spike], np.linspace(_TAIL, 1 - _TAIL, _DOSES // 2)
        )
        # Half of the doses are where the rows are, and half are evenly spaced.
        doses = np.union1d(logged, np.linspace(logged[0], logged[-1], _DOSES - _DOSES // 2))
        (found,) = outcome_at(np.arange(len(data)), np.tile(doses, (len(data), 1)))
        return cls(doses, found.mean)

    def smoothed(self, std: float) -> Callable[[Array], Array]:
        """The map from each row's mean dose to its predicted outcome under that policy."""
        drawn = self.doses[:, None] + std * ndtri((np.arange(_NODES) + 0.5) / _NODES)
        shares = [np.interp(drawn, self.doses, hat).mean(axis=1) for hat in np.eye(len(self.doses))]
        values = self.outcomes @ np.array(shares)
        return lambda mean: jax.vmap(jnp.interp, (0, None, 0))(mean, self.doses, values)
