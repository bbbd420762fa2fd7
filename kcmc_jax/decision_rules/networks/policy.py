"""A policy class of the core, reading its covariates from a table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kcmc_jax.analysis.estimands.policies import Policy
from kcmc_jax.maximin import GaussianPolicy, LogisticPolicy, SoftmaxPolicy
from kcmc_jax.maximin.policies import ParametricPolicy
from kcmc_jax.tables.columns import Label
from kcmc_jax.tables.encoder import Covariate, Encoder
from kcmc_jax.tables.table import Table


def blank_network(
    covariates: int, arms: tuple[Label, ...] | None, std: Any, hidden: Any, seed: int = 0
) -> ParametricPolicy:
    """The untrained policy class that suits the action."""
    if arms is None:
        return GaussianPolicy(covariates, std, hidden=hidden, seed=seed)
    if len(arms) == 2:
        return LogisticPolicy(covariates, hidden=hidden, seed=seed)
    return SoftmaxPolicy(covariates, len(arms), hidden=hidden, seed=seed)


def network_of(
    weights: Any, biases: Any, arms: tuple[Label, ...] | None, std: Any
) -> ParametricPolicy:
    """The policy class that suits the action, with these layers."""
    blank = blank_network(0, arms, std, ())
    layers = (tuple(weights), tuple(biases))
    return eqx.tree_at(lambda network: (network.weights, network.biases), blank, layers)


def arm_chances(network: ParametricPolicy, x: Any) -> Array:
    """The (n, K) probabilities of a network over two arms or more."""
    chances = network.predict(x)
    return jnp.stack([1 - chances, chances], axis=1) if chances.ndim == 1 else chances


def action_chances(network: ParametricPolicy, x: Any) -> Array:
    """The same, and last a 0 for keeping current practice, which a network never does."""
    return jnp.pad(arm_chances(network, x), ((0, 0), (0, 1)))


@dataclass(frozen=True, repr=False, eq=False)
class NetworkPolicy(Policy):
    """A network on encoded covariates, whose actions 0, 1, … are the `arms`."""

    encoder: Encoder
    arms: tuple[Label, ...] | None  # None for a continuous action
    network: ParametricPolicy  # with NumPy's float64 leaves, which no setting of JAX can round

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return self.encoder.covariates

    @property
    def _continuous(self) -> bool:
        return self.arms is None

    def _inputs(self) -> dict[str, Any]:
        return {f"column {x.name!r}": x.source for x in self.covariates}

    def _choices(self, table: Table) -> Mapping[Any, np.ndarray]:
        chances = self._predict(table)
        columns = (1 - chances, chances) if chances.ndim == 1 else chances.T
        return dict(zip(self.arms or (), columns, strict=True))

    def _normal(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        assert isinstance(self.network, GaussianPolicy)
        return self._predict(table), np.full(len(table), self.network.std)

    def _predict(self, table: Table) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array(self.network.predict(self.encoder.transform(table)))

    def __repr__(self) -> str:
        kind = "network" if len(self.network.weights) > 1 else "linear"
        return f"<a learned {kind} rule>"
