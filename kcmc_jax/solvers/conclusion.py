"""The certified solution at the η of a first-order solver."""

from jaxtyping import Array, Bool, Float, Int

from kcmc_jax.certificate import certify, feasible_weights, step_inside
from kcmc_jax.problem import Solution, Theta
from kcmc_jax.program import Program, Standardised
from kcmc_jax.solvers.smoothing import best_eta_f


def conclude(
    program: Program,
    standard: Standardised,
    eta: Float[Array, " D"],
    weights: Float[Array, " n"],
    steps: Int[Array, ""],
    tolerance: float,
    out_of_steps: Bool[Array, ""] | bool,
) -> Solution:
    """Certify `eta`, given in the caller's basis, with weights that are nearly feasible.

    The solver's own η_f served a smoothed loss, so the best one for the exact loss is found anew.
    """
    eta_f = standard.scale * best_eta_f(program, program.residual(eta) / standard.scale)
    theta = step_inside(program, standard, Theta(eta, eta_f))
    weights = feasible_weights(standard.program, weights)
    return certify(program, theta, weights, steps, tolerance, out_of_steps)
