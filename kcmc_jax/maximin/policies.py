"""Ready policy classes: linear in the covariates, or small networks."""

import abc
import itertools
import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from kcmc_jax.features.inputs import numbers, require
from kcmc_jax.support.checks import check_count, check_row_labels
from kcmc_jax.support.forks import refuse_fork
from kcmc_jax.tables.size_limits import check_network


class ParametricPolicy(eqx.Module):
    """Layers x ↦ x @ weights + biases, with tanh between them. The last one starts at 0."""

    weights: tuple[Any, ...]
    biases: tuple[Any, ...]

    def __init__(self, covariates: int, outputs: int, hidden: Sequence[int], seed: int) -> None:
        covariates = check_count("covariates", covariates, least=0)
        check_count("seed", seed, least=0)
        hidden = check_hidden(hidden)
        check_network([covariates, *hidden, outputs])
        rng = np.random.default_rng(seed)
        widths = [covariates, *hidden]
        # Units that bend within the data, at different places. From small weights and no biases
        # the score would start linear and odd, and the policy would saturate before it bends.
        inner = (rng.normal(0, 2 / max(s[0], 1) ** 0.5, s) for s in itertools.pairwise(widths))
        self.weights = (*inner, np.zeros((widths[-1], outputs)))
        self.biases = (*(rng.normal(size=width) for width in hidden), np.zeros(outputs))

    @abc.abstractmethod
    def predict(self, x: Float[ArrayLike, "n d"]) -> Array:
        """Return what the policy does on each row."""

    def prob(self, x: Float[ArrayLike, "n d"], action: ArrayLike) -> Float[Array, " n"]:
        """Return the probability, or density, of each row's `action`: a `target_prob`."""
        x, action = self._rows(x, action)
        return self._prob(self._scores(x), action)

    def target_fn(
        self, x: Float[ArrayLike, "n d"], action: ArrayLike
    ) -> Callable[[Self], Float[Array, " n"]]:
        """Return the `target_fn` of these logged rows, whose `params` is a policy like this one."""
        x, action = self._rows(x, action)
        return lambda policy: policy.prob(x, action)

    @abc.abstractmethod
    def _prob(self, scores: Float[Array, "n outputs"], action: Any) -> Float[Array, " n"]: ...

    def _check_action(self, action: Any) -> None:
        """Refuse finite actions that this class cannot take."""

    def _rows(self, x: Any, action: Any) -> tuple[Any, Any]:
        check_row_labels({"x": x, "action": action})
        x = self._covariates(x)
        action = numbers("action", action, 1, len(x))
        self._check_action(action)
        return x, action

    def _covariates(self, x: Any) -> Any:
        refuse_fork()
        x = numbers("x", x, 2)
        first = self.weights[0]
        if first.ndim != 2:
            raise ValueError(
                "This is a path of policies. Take one with jax.tree.map(lambda a: a[k], policy), "
                "or use `vmap` over it."
            )
        if x.shape[1] != len(first):
            raise ValueError(f"`x` has {x.shape[1]} columns, but the policy takes {len(first)}.")
        return x

    def _scores(self, x: Any) -> Float[Array, "n outputs"]:
        x = jnp.asarray(self._covariates(x))
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            x = jnp.tanh(x @ weight + bias)
        return x @ self.weights[-1] + self.biases[-1]


class LogisticPolicy(ParametricPolicy):
    """Take action 1 with probability sigmoid(score), and otherwise action 0. It starts at ½.

    Args:
        covariates: d, the number of columns of x, which should be standardised.
        hidden: the widths of a network's hidden layers. With none the score is linear.
        seed: of the hidden layers' first weights.

    Examples:
        >>> LogisticPolicy(2).predict([[0.3, 1.0]]).tolist()
        [0.5]
    """

    def __init__(self, covariates: int, *, hidden: Sequence[int] = (), seed: int = 0) -> None:
        super().__init__(covariates, 1, hidden, seed)

    def predict(self, x: Float[ArrayLike, "n d"]) -> Float[Array, " n"]:
        """Return the probability of action 1 on each row."""
        return jax.nn.sigmoid(self._scores(x)[:, 0])

    def _prob(self, scores: Array, action: Any) -> Array:
        sign = jnp.where(action == 1, 1, jnp.where(action == 0, -1, jnp.nan))
        return jax.nn.sigmoid(sign * scores[:, 0])

    def _check_action(self, action: Any) -> None:
        require("action", action, (action != 0) & (action != 1), "be 0 or 1")


class SoftmaxPolicy(ParametricPolicy):
    """Take one of the actions 0, …, `arms` − 1 by the softmax of their scores. It starts uniform.

    Args:
        covariates, hidden, seed: as in `LogisticPolicy`.
        arms: the number of actions.

    Examples:
        >>> SoftmaxPolicy(2, arms=4, hidden=(8,)).predict([[0.3, 1.0]]).tolist()
        [[0.25, 0.25, 0.25, 0.25]]
    """

    def __init__(
        self, covariates: int, arms: int, *, hidden: Sequence[int] = (), seed: int = 0
    ) -> None:
        arms = check_count("arms", arms, least=2)
        super().__init__(covariates, arms, hidden, seed)

    def predict(self, x: Float[ArrayLike, "n d"]) -> Float[Array, "n arms"]:
        """Return the probability of each action on each row."""
        return jax.nn.softmax(self._scores(x))

    def _prob(self, scores: Array, action: Any) -> Array:
        taken = action[:, None] == np.arange(scores.shape[1])
        return jnp.where(taken.any(axis=1), (jax.nn.softmax(scores) * taken).sum(axis=1), jnp.nan)

    def _check_action(self, action: Any) -> None:
        arms = self.biases[-1].shape[-1]
        unknown = (action % 1 != 0) | (action < 0) | (action >= arms)
        require("action", action, unknown, f"be a whole number from 0 to {arms - 1}")


class GaussianPolicy(ParametricPolicy):
    """Draw a continuous action from a normal distribution whose mean is the score. It starts at 0.

    `std` is not learned: a spike on one lucky row would make the training bound infinite.

    Args:
        covariates, hidden, seed: as in `LogisticPolicy`.
        std: the standard deviation of the action.

    Examples:
        >>> round(float(GaussianPolicy(1, std=0.5).prob([[0.3]], [0.0])[0]), 3)
        0.798
    """

    std: float = eqx.field(static=True)

    def __init__(
        self, covariates: int, std: float, *, hidden: Sequence[int] = (), seed: int = 0
    ) -> None:
        check_std(std)
        super().__init__(covariates, 1, hidden, seed)
        self.std = float(std)

    def predict(self, x: Float[ArrayLike, "n d"]) -> Float[Array, " n"]:
        """Return the mean action on each row."""
        return self._scores(x)[:, 0]

    def _prob(self, scores: Array, action: Any) -> Array:
        return jax.scipy.stats.norm.pdf(action, scores[:, 0], self.std)


def check_hidden(hidden: Any) -> tuple[int, ...]:
    """Return the widths of hidden layers, and refuse what is not a list of them."""
    if not isinstance(hidden, Sequence):
        raise ValueError(f"`hidden` must list the layers' widths, as in (16,). Got {hidden!r}.")
    return tuple(check_count("hidden", width) for width in hidden)


def check_std(std: Any) -> None:
    """Refuse what cannot be the standard deviation of a Gaussian policy."""
    if isinstance(std, bool) or not (isinstance(std, Real) and 0 < float(std) < math.inf):
        raise ValueError(f"`std` must be a finite number above 0. Got {std!r}.")
