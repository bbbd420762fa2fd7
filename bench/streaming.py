"""The peak memory of `streaming_bound` on rows of 32 columns.

    python bench/streaming.py generator [ROWS]
    python bench/streaming.py mapped [ROWS]

`mapped` first writes the rows to a temporary folder, 280 bytes each.
"""

import argparse
import resource
import sys
import tempfile
from pathlib import Path

import numpy as np

import kcmc_jax as kcmc

BATCH = 50_000
DESIGN = kcmc.datasets.BinaryDesign()
PAIRS = np.triu_indices(5, 1)


def batch(n, seed):
    """Return rows of the paper's design, with 1, x and the products of x for each arm."""
    data = DESIGN.sample(n, seed)
    x = np.column_stack([data[name] for name in DESIGN.covariates])
    p, pi, treated = data["logging_prob"], data["target_prob"], data["treatment"][:, None]
    columns = np.column_stack([np.ones(n), x, x[:, PAIRS[0]] * x[:, PAIRS[1]]]) * (pi / p)[:, None]
    basis = np.hstack([(1 - treated) * columns, treated * columns])
    return {"outcome": data["outcome"], "logging_prob": p, "target_prob": pi, "basis": basis}


def batches(n):
    for start in range(0, n, BATCH):
        yield batch(min(BATCH, n - start), seed=start)


def mapped(n, folder):
    for rows in batches(n):
        for name, array in rows.items():
            with open(folder / name, "ab") as file:
                array.tofile(file)
    return {
        name: np.memmap(folder / name, array.dtype, "r", shape=(n, *array.shape[1:]))
        for name, array in rows.items()
    }


def main(kind, n):
    passes = []

    def generator():
        passes.append(1)
        return batches(n)

    with tempfile.TemporaryDirectory() as folder:
        source = generator if kind == "generator" else mapped(n, Path(folder))
        solution = kcmc.streaming_bound(source, kcmc.Tan(2), progress=False)
    # Linux counts in KiB and macOS in bytes.
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    estimate = sum(b["outcome"] @ (b["target_prob"] / b["logging_prob"]) for b in batches(n)) / n
    distance, sharp = estimate - solution.value, DESIGN.value() - DESIGN.sharp_bounds(2.0)[0]
    print(f"{n:,} rows, whose basis takes {n * 32 * 8 / 1e9:.2f} GB")
    print(f"peak resident memory {peak / 1e9:.2f} GB", f"in {len(passes)} passes" * bool(passes))
    print(f"distance from IPW {distance:.4f} (sharp {sharp:.4f})", end=", ")
    print(f"gap {solution.gap / distance:.1e} of it, converged {solution.converged}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["generator", "mapped"])
    parser.add_argument("rows", type=int, nargs="?", default=10**7)
    given = parser.parse_args()
    main(given.kind, given.rows)
