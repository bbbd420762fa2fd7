"""The passes that turn a source of batches into a bound."""

import dataclasses
import functools
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kcmc_jax.models import Model
from kcmc_jax.problem import Solution, Theta
from kcmc_jax.solvers import Stochastic
from kcmc_jax.solvers.first_order.primal_recovery import (
    Evaluation,
    Goal,
    Recovery,
    advance,
    begin,
    evaluate,
    fragility,
)
from kcmc_jax.solvers.first_order.smoothing import smooth
from kcmc_jax.solvers.first_order.stochastic import walk
from kcmc_jax.streaming.certificate import DualPoint, certify_stream
from kcmc_jax.streaming.frame import Frame, draw_sample, fit_frame, tally
from kcmc_jax.streaming.source import Batches, Rows, Source
from kcmc_jax.support.checks import check_side
from kcmc_jax.support.compiling import is_eager, quick_jit
from kcmc_jax.support.forks import refuse_fork
from kcmc_jax.support.progress import progress_bar


def streaming_bound(
    source: Batches,
    model: Model,
    *,
    side: Literal["lower", "upper"] = "lower",
    solver: Stochastic = Stochastic(),
    progress: bool = True,
) -> Solution:
    """Return a certified bound from data that is read in batches, several times over.

    The solver takes its minibatches from a sample of the whole stream, so the order of the rows
    does not matter. Further passes refine its θ on all the rows and certify it. The work is eager
    and in float64, and memory does not grow with the number of rows.

    Args:
        source: a function that returns the batches afresh, a list of them, or one dict of arrays
            that can be sliced, such as memory-mapped ones. A batch is a `Problem` or a dict of its
            arguments. Every pass must give the same rows.
        model: a model at one level. A `Box` must have the same limits for every row.
        side: which bound to find.
        solver: the settings of the minibatch steps, and the tolerance.
        progress: show a bar once the work has taken a few seconds.

    Returns:
        A solution of NumPy values. Its `weights` are None, as they would fill memory.

    Examples:
        >>> from kcmc_jax import Tan
        >>> def batches():
        ...     for y in (1.0, 3.0):
        ...         yield dict(outcome=[y], logging_prob=[0.5], target_prob=[0.5], basis=[[1.0]])
        >>> round(float(streaming_bound(batches, Tan(2)).value), 2)
        1.75
    """
    refuse_fork()
    _check_arguments(model, side, solver)
    sign = 1 if side == "lower" else -1
    with progress_bar("Streaming", None, progress) as bar:
        stream = Source(source, model, sign, bar)
        with jax.enable_x64(True):
            frame = fit_frame(stream, model)
            sample = draw_sample(stream, frame, solver.seed)
            columns = sample.basis.shape[1]
            point, goal = _start(frame, sample, solver)
            point, evaluation = _refine(stream, point, goal)
            found = certify_stream(
                stream, point, evaluation.gradient, solver.steps, solver.tolerance
            )
            found = jax.device_get(found)
    theta = Theta(found.theta.eta[:columns], found.theta.eta_f)
    return dataclasses.replace(found, value=sign * found.value, theta=theta, side=side)


def _check_arguments(model: Model, side: str, solver: Stochastic) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"`model` must be a value such as Tan(2.0). Got {model!r:.60}.")
    if not isinstance(solver, Stochastic):
        raise TypeError(f"`solver` must be a value such as Stochastic(). Got {solver!r:.60}.")
    check_side(side)
    if not is_eager(model):
        raise ValueError("`streaming_bound` reads its source in Python. Call it outside `jit`.")
    if any(np.ndim(leaf) for leaf in jax.tree.leaves(model)):
        raise ValueError(f"`model` must hold single numbers, not lists. Got {model!r}.")


@functools.partial(quick_jit, static_argnames="solver")
def _start(frame: Frame, sample: Rows, solver: Stochastic) -> tuple[DualPoint, Goal]:
    """Run the solver on the sample."""
    unscaled = frame.standard(sample)
    size = unscaled.mean(unscaled.room * jnp.abs(unscaled.reward)) / unscaled.mean(unscaled.room)
    frame = frame._replace(scale=jnp.where(size > 0, size, 1))
    smoothed, x = smooth(frame.standard(sample))
    point = DualPoint(frame, smoothed.units, smoothed.width / 16, walk(solver, smoothed, x))
    # The θ to be certified is the refined one, so no other gain can excuse rough weights.
    return point, Goal(solver.tolerance, jnp.array(-jnp.inf), fragility(smoothed))


def _refine(stream: Source, point: DualPoint, goal: Goal) -> tuple[DualPoint, Evaluation]:
    """Take the steps of `primal_recovery.recover`, one pass each."""
    state = begin(point.x, point.width)
    while not state.done:
        trial = point._replace(width=state.width, x=state.trial)
        sums, _ = tally(stream, point.frame, functools.partial(_evaluate, trial, state.radius))
        state = _advance(state, *sums, goal)
    return point._replace(width=state.width, x=state.x), state.evaluation


@quick_jit
def _evaluate(point: DualPoint, radius: Array, rows: Rows) -> tuple[tuple[Evaluation, Array], None]:
    smoothed = point.smoothed(rows)
    return (evaluate(smoothed, point.x), smoothed.hessian(point.x, radius)), None


@quick_jit
def _advance(state: Recovery, evaluation: Evaluation, hessian: Array, goal: Goal) -> Recovery:
    return advance(state, evaluation, lambda: hessian, goal)
