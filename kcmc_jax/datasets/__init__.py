"""Simulated designs whose truth is known, and three public studies. Tables are dicts of arrays."""

from kcmc_jax.datasets.designs import BinaryDesign, ConfoundedDesign, ContinuousDesign
from kcmc_jax.datasets.studies import load_401k, load_rhc, load_union

__all__ = [
    "BinaryDesign",
    "ConfoundedDesign",
    "ContinuousDesign",
    "load_401k",
    "load_rhc",
    "load_union",
]
