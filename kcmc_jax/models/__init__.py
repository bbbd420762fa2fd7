"""Sensitivity models: the sets that the hidden weights may lie in."""

from kcmc_jax.models.base import AbstractBox, AbstractDivergence, Intersection, Model
from kcmc_jax.models.boxes import Box, LikelihoodRatio, Tan
from kcmc_jax.models.custom import Divergence
from kcmc_jax.models.divergences import KL, Hellinger, Neyman, Pearson, ReverseKL, TotalVariation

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
    "Pearson",
    "ReverseKL",
    "Tan",
    "TotalVariation",
]
