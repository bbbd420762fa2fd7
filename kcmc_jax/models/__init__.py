"""Sensitivity models: the sets that the hidden weights may lie in."""

from collections.abc import Sequence

from kcmc_jax.models.base import AbstractBox, AbstractDivergence, Intersection, Model
from kcmc_jax.models.boxes import Box, GammaBox, LikelihoodRatio, Tan
from kcmc_jax.models.custom import Divergence
from kcmc_jax.models.divergences import KL, Hellinger, Neyman, Pearson, ReverseKL, TotalVariation

# The models whose type shows that they hold one level, or a list of them.
OneLevel = GammaBox[float] | AbstractDivergence[float] | Box
Sweep = GammaBox[Sequence[float]] | AbstractDivergence[Sequence[float]]

__all__ = [
    "KL",
    "AbstractBox",
    "AbstractDivergence",
    "Box",
    "Divergence",
    "Hellinger",
    "Intersection",
    "LikelihoodRatio",
    "Model",
    "Neyman",
    "OneLevel",
    "Pearson",
    "ReverseKL",
    "Sweep",
    "Tan",
    "TotalVariation",
]
