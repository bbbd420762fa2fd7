"""Race a warm `analyze` at its defaults against that of an earlier commit.

    python -m bench.slowdown [--commit HASH] [--rows N ...] [--tables 15]

Each version has its own process. They take turns on the same tables, and in going first, so that a
busy machine slows both alike. The ratio is the median over the tables, with its quartiles.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.inference import header, row
from bench.whole import ours, sample, seconds

ROOT = Path(__file__).resolve().parents[1]


def serve():
    """Time the table of each row count and seed on the standard input."""
    for line in sys.stdin:
        table = sample(*map(int, line.split()))
        ours(*table)  # its basis may have a new size, which compiles
        print(seconds(ours, *table), flush=True)


@contextlib.contextmanager
def version(source):
    """Yield the function that times a table with the package in `source`."""
    command = [sys.executable, "-m", "bench.slowdown", "--serve"]
    # The working folder comes first on the path, so its package is the one imported.
    where = {"cwd": source, "env": os.environ | {"PYTHONPATH": str(ROOT)}}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **where, **pipes) as worker:

        def timed(rows, seed):
            print(rows, seed, file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        yield timed


def race(old, new, rows, tables):
    turns = []
    for seed in range(tables):
        times = {each: each(rows, seed) for each in ((old, new) if seed % 2 else (new, old))}
        turns.append([times[old], times[new]])
    then, now = np.transpose(turns)
    low, middle, high = np.quantile(now / then, [0.25, 0.5, 0.75])
    medians = (f"{np.median(each):.2f}" for each in (then, now))
    row(f"{rows:,}", *medians, f"{middle:.2f} ({low:.2f} to {high:.2f})")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--commit", default="HEAD")
    parser.add_argument("--rows", type=int, nargs="+", default=[2_000, 20_000, 100_000])
    parser.add_argument("--tables", type=int, default=15)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        serve()
        return
    with tempfile.TemporaryDirectory() as source:
        archive = subprocess.check_output(
            ["git", "archive", arguments.commit, "kcmc_jax"], cwd=ROOT
        )
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
        header("Rows", "Then, seconds", "Now", "Ratio")
        with version(source) as old, version(ROOT) as new:
            for rows in arguments.rows:
                race(old, new, rows, arguments.tables)


if __name__ == "__main__":
    main()
