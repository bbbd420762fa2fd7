"""The neural dual against `Linear()` features and the sharp bound, on a nonlinear mean.

python -m bench.neural
"""

import jax
import numpy as np

from tests.neural.simulations import compare

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for n in (2000, 20_000):
        runs = [compare(n, seed, side) for seed in range(5) for side in ("lower", "upper")]
        means = ", ".join(f"{name} {np.mean([run[name] for run in runs]):.4f}" for name in runs[0])
        wins = sum(run["neural"] < run["Linear()"] for run in runs)
        worst = min((run["neural"] - run["sharp"]) / run["noise"] for run in runs)
        print(f"n = {n}: {means}")
        print(f"  tighter than Linear() in {wins} of {len(runs)} runs;", end=" ")
        print(f"least distance outside the sharp bound {worst:+.1f} standard errors")
