"""The certificate of `kcmc_jax.certificate`, taken in two passes over a stream."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kcmc_jax.certificate import domain_margin, duality_gap, needed_shrink, term_sizes
from kcmc_jax.problem import Solution, Theta
from kcmc_jax.solvers.first_order.smoothing import Position, Smoothed, Units
from kcmc_jax.streaming.frame import Frame, tally
from kcmc_jax.streaming.source import Rows, Source
from kcmc_jax.support.compiling import quick_jit

# The smoothing stood in for a part of η_f, so the best one is a little larger than the solver's.
_ETA_F_FACTORS = np.array([0, 1, 1 + 1e-6, 1 + 1e-4, 1.003, 1.03, 1.1, 1.3, 2])


class DualPoint(NamedTuple):
    """A position and a smoothing, which give θ and every row's weight."""

    frame: Frame
    units: Units
    width: Float[Array, ""]
    x: Position

    def smoothed(self, rows: Rows) -> Smoothed:
        """Return the smoothed gain of some rows."""
        smoothed = Smoothed.build(self.frame.standard(rows), self.units, self.frame.share(rows))
        return dataclasses.replace(smoothed, width=self.width)

    @property
    def theta(self) -> Theta:
        """θ in the caller's basis and unit."""
        frame, theta = self.frame, self.units.to_theta(self.x)
        eta = frame.origin + frame.transform @ (frame.scale * theta.eta)
        return Theta(eta, frame.scale * theta.eta_f)


class _Sums(NamedTuple):
    estimate: Float[Array, ""]
    size: Float[Array, ""]
    gains: Float[Array, " candidates"]
    attained: Float[Array, ""]
    cost: Float[Array, ""]
    moments: Float[Array, " D"]
    rounding: Float[Array, ""]


def certify_stream(
    source: Source, point: DualPoint, gradient: Position, steps: int, tolerance: float
) -> Solution:
    """Return the exact bound at `point` and a true gap. `gradient` is the smoothed one there."""
    frame, divergence, theta = point.frame, point.frame.model.divergence, point.theta
    missed = gradient[:-1] * point.units.gain / point.units.theta[:-1]
    _, (shrink, worst) = tally(source, frame, functools.partial(_extremes, point, missed))
    candidates = np.zeros(1)
    if divergence is not None:
        least = 0 if frame.model.box else worst / min(float(divergence.max_slope), 64)
        candidates = max(float(theta.eta_f), least) * _ETA_F_FACTORS
    sums, _ = tally(source, frame, functools.partial(_sums, point, missed, shrink, candidates))

    best = np.argmin(np.where(np.isnan(sums.gains), np.inf, sums.gains))
    attained = sums.attained
    if divergence is not None and sums.cost > divergence.budget:
        # By convexity the cost falls at least in proportion to w − 1.
        attained *= divergence.budget / sums.cost
    if not (np.linalg.norm(sums.moments) < 1e-10 and attained > 0):
        attained = np.float64(0)  # That of w = 1, which is always feasible.
    gap, status = duality_gap(
        sums.gains[best], attained, sums.rounding, sums.size, tolerance, False
    )
    theta = Theta(theta.eta, candidates[best])
    value = sums.estimate - sums.gains[best]
    return Solution(value, theta, None, gap, np.int32(steps), status)  # type: ignore[arg-type]


def _projected(point: DualPoint, missed: Array, rows: Rows) -> tuple[Smoothed, Float[Array, " n"]]:
    """Return weights that meet the moments of the whole stream, but may pass their limits."""
    smoothed = point.smoothed(rows)
    standard = smoothed.program
    return smoothed, smoothed.weights(point.x) - standard.room * (standard.basis @ missed)


@quick_jit
def _extremes(point: DualPoint, missed: Array, rows: Rows) -> tuple[None, tuple[Array, Array]]:
    """Return the shrinking toward 1 that the limits need, and the largest residual."""
    program, theta = point.frame.program(rows), point.theta
    _, w = _projected(point, missed, rows)
    e = program.residual(theta.eta) + domain_margin(program, theta)
    return None, (needed_shrink(program, w), jnp.max(program.room * e, initial=0))


@quick_jit
def _sums(
    point: DualPoint, missed: Array, shrink: Array, candidates: Array, rows: Rows
) -> tuple[_Sums, None]:
    program, theta = point.frame.program(rows), point.theta
    smoothed, w = _projected(point, missed, rows)
    # f(0) may be infinite.
    w = jnp.clip(w + shrink * (1 - w), jnp.maximum(program.a, program.eps), program.b)
    e, divergence = program.residual(theta.eta), program.divergence
    return _Sums(
        estimate=program.mean(program.reward),
        size=program.mean(jnp.abs(program.reward)),
        gains=lax.map(lambda eta_f: program.gain(e, eta_f), candidates),
        attained=program.mean((w - 1) * e),
        cost=jnp.zeros(()) if divergence is None else program.mean(divergence.f(w)),
        moments=smoothed.program.moments(w - 1),
        rounding=program.eps * program.mean((1 + jnp.abs(w - 1)) * term_sizes(program, theta)),
    ), None
