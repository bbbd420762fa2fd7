"""Solvers that need only gradients of a smoothed dual loss."""
