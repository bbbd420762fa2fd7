"""Simulated logs whose true values and sharp bounds can be computed."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from kcmc_jax.datasets.truth import (
    check_gamma,
    hermite_rule,
    largest_drop,
    sobol_rule,
)
from kcmc_jax.support.checks import check_count
from kcmc_jax.support.normal import normal_density

Covariates = Float[np.ndarray, "n d"]
Column = Float[np.ndarray, " n"]
ByArm = Float[np.ndarray, "n 2"]
Policy = float | Callable[[Covariates], Any]

# The coefficients of Ishikawa, He and Kanamori (arXiv:2309.12450), "Experimental settings".
_MEAN = np.array([-1.0, 0.5, -1.0, 0.0, -1.0])
_INTERCEPTS = np.array([2.5, 0.5])
_SLOPES = np.array([[0.0, 0.5, -0.5, 0.0, 0.0], [-1.5, 1.5, -2.0, 1.0, 0.5]])
_LOGGING = np.array([0.0, 0.75, -0.5, 0.0, -1.0])
_POLICY = np.array([1.0, 0.5, -0.5, 0.0, 0.0])


class _Design(ABC):
    """Normal covariates, followed by whatever a design logs about each row."""

    _mean: ClassVar[np.ndarray] = _MEAN

    @property
    def covariates(self) -> list[str]:
        """The names of the covariate columns."""
        return [f"x{j + 1}" for j in range(len(self._mean))]

    def sample(self, n: int, seed: int = 0) -> dict[str, np.ndarray]:
        """Draw a table of `n` rows, as a dict of NumPy arrays of shape (n,)."""
        n = check_count("n", n)
        rng = np.random.default_rng(seed)
        x = self._mean + rng.normal(size=(n, len(self._mean)))
        return dict(zip(self.covariates, x.T.copy(), strict=True)) | self._log(x, rng)

    @abstractmethod
    def _log(self, x: Covariates, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw the other columns."""


class _TwoArmDesign(_Design):
    """Y(t) = μ_t(X) + shift·U + N(0, std²), with a 0/1 variable U that is not logged.

    The log odds of treatment are linear in X, and U multiplies or divides the odds by Γ. For the
    propensity to average out, P(U = 1 | T, X) must then be Γ/(1 + Γ) among the treated and
    1/(1 + Γ) among the others. So the noise about the observed mean does not depend on X.
    """

    _logging: ClassVar[np.ndarray] = _LOGGING
    _policy: ClassVar[np.ndarray] = _POLICY
    _intercepts: ClassVar[np.ndarray] = _INTERCEPTS
    _slopes: ClassVar[np.ndarray] = _SLOPES
    _shift: ClassVar[float] = 0.0
    _std: ClassVar[float] = 1.0
    gamma: float = 1.0

    @property
    def ate(self) -> float:
        """The true average treatment effect."""
        control, treated = self._intercepts + self._slopes @ self._mean
        return float(treated - control)

    def value(self, policy: Policy | None = None, baseline: Policy | None = None) -> float:
        """The true value of `policy`, less that of `baseline` if one is given.

        A policy is a probability of treating, or a function from covariates (m, d) to m of them.
        The default is the policy of the table's `policy` column.
        """
        x, weight, target = self._integrand(policy, baseline)
        hidden = self._propensities(x) @ self._shares
        means = self._means(x) + self._shift * hidden[:, None]
        return float(weight @ np.sum(target * means, axis=1))

    def sharp_bounds(
        self, gamma: float, policy: Policy | None = None, baseline: Policy | None = None
    ) -> tuple[float, float]:
        """The population's sharp bounds on `value(policy, baseline)` under `Tan(gamma)`."""
        drop, rise = (
            np.array([largest_drop(gamma, shift, share, self._std) for share in self._shares])
            for shift in (self._shift, -self._shift)
        )
        x, weight, target = self._integrand(policy, baseline)
        observed = weight @ np.sum(target * (self._means(x) + self._shift * self._shares), axis=1)
        # Tan's weights are p + (1 − p)·[1/Γ, Γ]: only the share 1 − p of each arm can move.
        movable = target * (1 - self._propensities(x))
        plus, minus = weight @ np.maximum(movable, 0), weight @ np.maximum(-movable, 0)
        return (
            float(observed - plus @ drop - minus @ rise),
            float(observed + plus @ rise + minus @ drop),
        )

    def sharp_ate_bounds(self, gamma: float) -> tuple[float, float]:
        """The population's sharp bounds on the average treatment effect under `Tan(gamma)`."""
        return self.sharp_bounds(gamma, policy=1.0, baseline=0.0)

    @property
    def _shares(self) -> Float[np.ndarray, " 2"]:
        """P(U = 1 | T = t, X) for each arm."""
        return np.array([1.0, self.gamma]) / (1 + self.gamma)

    def _means(self, x: Covariates) -> ByArm:
        return self._intercepts + x @ self._slopes.T

    def _propensities(self, x: Covariates) -> ByArm:
        return _by_arm(expit(x @ self._logging))

    def _integrand(
        self, policy: Policy | None, baseline: Policy | None
    ) -> tuple[Covariates, Column, ByArm]:
        """Return quadrature nodes, their weights, and π − π₀ at each."""
        may_jump = callable(policy) or callable(baseline)
        nodes, weight = (sobol_rule if may_jump else hermite_rule)(len(self._mean))
        x = self._mean + nodes
        treat = expit(x @ self._policy) if policy is None else _evaluate("policy", policy, x)
        if baseline is None:
            return x, weight, _by_arm(treat)
        return x, weight, _by_arm(treat) - _by_arm(_evaluate("baseline", baseline, x))

    def _log(self, x: Covariates, rng: np.random.Generator) -> dict[str, np.ndarray]:
        n = len(x)
        propensities, policy = self._propensities(x), _by_arm(expit(x @ self._policy))
        # Drawing T and then U given T yields the same joint law as U and then T.
        treatment = (rng.random(n) < propensities[:, 1]).astype(np.int64)
        hidden = rng.random(n) < self._shares[treatment]
        taken = np.arange(n), treatment
        noise = self._shift * hidden + self._std * rng.normal(size=n)
        return {
            "treatment": treatment,
            "outcome": self._means(x)[taken] + noise,
            "propensity": propensities[:, 1].copy(),
            "policy": policy[:, 1].copy(),
            "logging_prob": propensities[taken],
            "target_prob": policy[taken],
        }


@dataclass(frozen=True)
class BinaryDesign(_TwoArmDesign):
    """The paper's design with two arms, five covariates and no hidden confounding.

    `sample` gives x1 to x5, `treatment` (0 or 1) and `outcome`; `propensity` and `policy`, the
    probabilities of treating; and `logging_prob` and `target_prob`, those of the action taken.

    Examples:
        >>> design = BinaryDesign()
        >>> design.sample(100)["outcome"].shape
        (100,)
        >>> [round(end, 3) for end in design.sharp_bounds(2.0)], round(design.value(), 3)
        ([3.381, 3.927], 3.654)
    """


@dataclass(frozen=True)
class ConfoundedDesign(_TwoArmDesign):
    """Two arms, two covariates, and a hidden confounder whose strength is exactly `Tan(gamma)`.

    The confounder adds 3 to the outcome and makes treatment likelier. The true effect is x1 − 1,
    but at the default Γ = 3 the logs make it look like x1 + 0.5. The columns are those of
    `BinaryDesign`; `propensity` is P(T = 1 | X), the best that an analyst could know.

    Args:
        gamma: the odds ratio by which the hidden confounder acts.

    Examples:
        >>> design = ConfoundedDesign()
        >>> design.ate, round(design.sharp_ate_bounds(1.0)[0], 3)
        (-1.0, 0.5)
        >>> [round(end, 2) for end in design.sharp_ate_bounds(design.gamma)]
        [-1.28, 2.09]
    """

    gamma: float = 3.0

    _mean = np.zeros(2)
    _logging = np.array([0.25, -0.5])
    _policy = np.array([1.0, 0.0])
    _intercepts = np.array([0.0, -1.0])
    _slopes = np.array([[0.0, 1.0], [1.0, 1.0]])
    _shift = 3.0
    _std = 1.5

    def __post_init__(self) -> None:
        check_gamma(self.gamma)


@dataclass(frozen=True)
class ContinuousDesign(_Design):
    """The paper's design with a continuous action and no hidden confounding.

    `sample` gives x1 to x5, `treatment` and `outcome`; `policy_mean`, the mean of the evaluated
    Gaussian policy, whose standard deviation is `policy_std`; and the two densities at the action
    taken, `logging_prob` and `target_prob`. Their ratio has infinite variance.

    Examples:
        >>> design = ContinuousDesign()
        >>> [round(end, 3) for end in design.sharp_bounds(2.0)], design.value()
        ([1.689, 3.811], 2.75)
    """

    policy_std: ClassVar[float] = 0.5

    def value(self) -> float:
        """The true value of the Gaussian policy."""
        control, treated = _INTERCEPTS + _SLOPES @ _MEAN
        covariance = _POLICY @ (_SLOPES[1] - _SLOPES[0])
        return float(control + (_POLICY @ _MEAN) * (treated - control) + covariance)

    def sharp_bounds(self, gamma: float) -> tuple[float, float]:
        """The population's sharp bounds on `value()` under `LikelihoodRatio(gamma)`."""
        nodes, weight = hermite_rule(1)
        # Under the policy the action is normal, and the noise at t is (1 − t)·ε₀ + t·ε₁.
        t = _POLICY @ _MEAN + np.sqrt(_POLICY @ _POLICY + self.policy_std**2) * nodes[:, 0]
        reach = largest_drop(gamma) * float(weight @ np.hypot(1 - t, t))
        return self.value() - reach, self.value() + reach

    def _log(self, x: Covariates, rng: np.random.Generator) -> dict[str, np.ndarray]:
        logging_mean, policy_mean = expit(x @ _LOGGING), x @ _POLICY
        t = logging_mean + rng.normal(size=len(x))
        potential = _INTERCEPTS + x @ _SLOPES.T + rng.normal(size=(len(x), 2))
        return {
            "treatment": t,
            "outcome": np.sum(_by_arm(t) * potential, axis=1),
            "policy_mean": policy_mean,
            "logging_prob": normal_density(t, logging_mean),
            "target_prob": normal_density(t, policy_mean, self.policy_std),
        }


def _by_arm(treat: Column) -> ByArm:
    return np.column_stack([1 - treat, treat])


def _evaluate(name: str, policy: Policy, x: Covariates) -> Column:
    """Return the policy's probability of treating at each node."""
    treat = np.asarray(policy(x.copy()) if callable(policy) else policy, np.float64)
    if treat.shape != () and not (callable(policy) and treat.shape == (len(x),)):
        raise ValueError(
            f"{name} must be a number, or a function from covariates (m, {x.shape[1]}) to m "
            f"probabilities of treating, but it gave shape {treat.shape}."
        )
    outside = ~((treat >= 0) & (treat <= 1))
    if outside.any():
        raise ValueError(f"{name} must give probabilities in [0, 1], but gave {treat[outside][0]}.")
    return np.broadcast_to(treat, len(x))
