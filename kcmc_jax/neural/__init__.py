"""The dual with a neural network in place of a basis."""

from kcmc_jax.neural.bound import NeuralBound, neural_bound

__all__ = ["NeuralBound", "neural_bound"]
