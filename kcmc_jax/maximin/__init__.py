"""Policies of the core whose worst case is best: by ascent, as a mixture, or as an improvement."""

from kcmc_jax.maximin.ascent import learn_policy
from kcmc_jax.maximin.mixture import learn_mixture
from kcmc_jax.maximin.policies import GaussianPolicy, LogisticPolicy, SoftmaxPolicy
from kcmc_jax.maximin.result import Learned
from kcmc_jax.maximin.safe import Improvement, improve_policy

__all__ = [
    "GaussianPolicy",
    "Improvement",
    "Learned",
    "LogisticPolicy",
    "SoftmaxPolicy",
    "improve_policy",
    "learn_mixture",
    "learn_policy",
]
