"""One model of each kind."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import kcmc_jax as kcmc

DIVERGENCES = (
    kcmc.KL,
    kcmc.ReverseKL,
    kcmc.Hellinger,
    kcmc.Pearson,
    kcmc.Neyman,
    kcmc.TotalVariation,
)


def jeffreys(u):
    return (u - 1) * jnp.log(u)


def jeffreys_cost(w):
    return -cp.entr(w) - cp.log(w)


MODELS = {
    "Tan": kcmc.Tan(2),
    "LikelihoodRatio": kcmc.LikelihoodRatio(1.5),
    "Box": kcmc.Box(np.linspace(0, 1, 120), np.linspace(3, 1, 120)[::-1]),
    **{kind.__name__: kind(0.05) for kind in DIVERGENCES},
    **{f"Tan & {kind.__name__}": kcmc.Tan(3) & kind(0.03) for kind in DIVERGENCES},
    "Divergence": kcmc.Divergence(jeffreys, 0.05),
    "Box & Divergence": kcmc.Box(0.6, 1.5) & kcmc.Divergence(jeffreys, 0.05),
}


def cost_of(model):
    return jeffreys_cost if isinstance(model.divergence, kcmc.Divergence) else None
