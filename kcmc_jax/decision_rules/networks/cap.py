"""A cap on the mean cost of a network: a price on the cost in learning, and a correction after."""

from dataclasses import dataclass

import equinox as eqx
import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from kcmc_jax.decision_rules.costs import leeway, refuse_cap
from kcmc_jax.maximin.policies import ParametricPolicy

# A price or a tilt is sought up to 2 to this power, times one that is of the data's own size.
_DOUBLINGS = 60


@dataclass(frozen=True)
class Cap:
    """The arrays are (n, K), for the arms."""

    limit: float
    costs: np.ndarray
    predicted: np.ndarray  # the gain from each arm, by the outcome model
    mass: np.ndarray

    def price(self) -> float:
        """The least at which each row's best arm, net of its cost, keeps within the cap."""

        def excess(price: float) -> float:
            chosen = (self.predicted - price * self.costs).argmax(axis=1)
            return self._excess(np.eye(self.costs.shape[1])[chosen])

        if excess(0.0) <= 0 or not self._spread:
            return 0.0
        dear = (np.ptp(self.predicted, axis=1).max() or 1.0) / self._spread
        for _ in range(_DOUBLINGS):
            if excess(dear) <= 0:
                return float(brentq(excess, 0.0, dear, xtol=1e-9 * dear, maxiter=1000))
            dear *= 2
        raise refuse_cap(self.limit, self.limit + excess(dear), "rule")

    def met_by(self, network: ParametricPolicy, x: np.ndarray) -> ParametricPolicy:
        """The network with its scores tilted along the costs, until it spends just the cap.

        One that spends less is tilted toward the dearer arms only if that is predicted to gain.
        """
        units = _last_units(network, x)
        layer = np.vstack([network.weights[-1], network.biases[-1]])
        relative = (self.costs - self.costs[:, :1]) / (self._spread or 1.0)
        root = np.sqrt(self.mass)[:, None]
        # The last layer can follow the costs only as far as they are linear in its inputs.
        along = np.linalg.lstsq(root * units, root * relative[:, -layer.shape[1] :], rcond=1e-8)[0]

        def chances(tilt: float) -> np.ndarray:
            scores = units @ (layer - tilt * along)
            if layer.shape[1] == 1:
                scores = np.column_stack([np.zeros(len(x)), scores])
            return softmax(scores, axis=1)

        def excess(tilt: float) -> float:
            return self._excess(chances(tilt))

        is_over = excess(0.0) > 0
        far = (1.0 if is_over else -1.0) * 2.0 ** np.arange(_DOUBLINGS)
        beyond = next((tilt for tilt in far if (excess(tilt) > 0) != is_over), None)
        if beyond is None and is_over:
            raise refuse_cap(self.limit, self.limit + min(map(excess, far)), "rule")
        if beyond is None:
            return network
        tilt = brentq(excess, 0.0, beyond)
        if (
            not is_over
            and self.mass @ ((chances(tilt) - chances(0.0)) * self.predicted).sum(1) <= 0
        ):
            return network
        tilted = layer - tilt * along
        return eqx.tree_at(
            lambda each: (each.weights[-1], each.biases[-1]), network, (tilted[:-1], tilted[-1])
        )

    @property
    def _spread(self) -> float:
        return float(np.ptp(self.costs, axis=1).max())

    def _excess(self, chances: np.ndarray) -> float:
        """How far the mean cost passes the cap, beyond rounding."""
        cost = float(self.mass @ (chances * self.costs).sum(axis=1))
        return cost - self.limit - leeway(self.costs) / 2


def _last_units(network: ParametricPolicy, x: np.ndarray) -> np.ndarray:
    """The inputs of the last layer, and a column of ones for its biases."""
    for weights, biases in zip(network.weights[:-1], network.biases[:-1], strict=True):
        x = np.tanh(x @ weights + biases)
    return np.column_stack([x, np.ones(len(x))])
