"""Race the default solver against an earlier commit, on the paper's binary design with D = 32.

    python bench/release.py [--rows N] [--commit HASH] [--repeats K] [case ...]

The commit comes from this repository's history. Each version runs in its own process, in float64,
and the two take turns, so that a busy machine slows both alike.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from speed import paper_rows

import kcmc_jax as kcmc

ROOT, RELEASE = Path(__file__).resolve().parents[1], "d6ca9d9"
BUDGETS = np.linspace(0.002, 0.1, 32)
CASES = {
    "Tan": kcmc.Tan(2),
    "KL": kcmc.KL(0.02),
    "Pearson": kcmc.Pearson(0.02),
    "Hellinger": kcmc.Hellinger(0.01),
    "ReverseKL": kcmc.ReverseKL(0.02),
    "Neyman": kcmc.Neyman(0.02),
    "Tan&KL": kcmc.Tan(3) & kcmc.KL(0.02),
    "TV": kcmc.TotalVariation(0.05),
    "Tan&TV": kcmc.Tan(3) & kcmc.TotalVariation(0.05),
    "sweep": kcmc.KL(BUDGETS),
}


def serve(folder):
    """Solve each case named on the standard input, and print its seconds, values and steps."""
    with np.load(Path(folder, "rows.npz")) as rows:
        *columns, psi = rows.values()
    # A divergence needs the constant, which a box does without.
    plain = psi[:, np.ptp(psi, axis=0) > 0]
    problems = {False: kcmc.Problem(*columns, plain), True: kcmc.Problem(*columns, psi)}
    for line in sys.stdin:
        model, start = CASES[line.strip()], time.perf_counter()
        solution = kcmc.lower_bound(problems[model.divergence is not None], model)
        jax.block_until_ready(solution)
        seconds = time.perf_counter() - start
        if not np.all(solution.converged):
            raise RuntimeError(f"{model!r} did not converge in {kcmc.__file__}")
        print(json.dumps([seconds, solution.value.tolist(), solution.steps.tolist()]), flush=True)


@contextlib.contextmanager
def version(source, folder):
    """Yield the function that solves a case with the package in `source`."""
    command = [sys.executable, __file__, "--serve", folder]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(source)}, **pipes) as worker:

        def solve(case):
            print(case, file=worker.stdin, flush=True)
            return json.loads(worker.stdout.readline())

        yield solve


def race(case, old, new, repeats):
    """Print the median warm times of one case."""
    # The earlier sweep is 32 solves one after another, too slow to be worth the wait.
    entrants = [new] if case == "sweep" else [old, new]
    first, *warm = ([solve(case) for solve in entrants] for _ in range(1 + repeats))
    seconds = np.median([[run[0] for run in turn] for turn in warm], axis=0)
    if case == "sweep":
        single = np.median([new("KL")[0] for _ in range(1 + 2 * repeats)])
        print(f"\n32 budgets of KL: {seconds[0]:.2f} s, or {seconds[0] / single:.1f} single solves")
        return
    (old_cold, old_value, old_steps), (new_cold, new_value, new_steps) = first
    then, now = seconds
    print(
        f"| `{CASES[case]!r}` | {then:.3g} | {now:.3g} | {then / now:.1f} "
        f"| {old_steps}, {new_steps} | {old_cold:.1f}, {new_cold:.1f} "
        f"| {abs(new_value - old_value):.0e} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"any of {list(CASES)}; by default all")
    parser.add_argument("--rows", type=int, default=300_000)
    parser.add_argument("--commit", default=RELEASE, help="by default the first release")
    parser.add_argument("--repeats", type=int, default=3, help="warm solves of each case")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return serve(arguments.serve)
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {unknown.pop()}")
    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "-C", ROOT, "archive", arguments.commit, "kcmc_jax"]
        subprocess.run(["tar", "-xC", folder], input=subprocess.check_output(archive), check=True)
        np.savez(Path(folder, "rows.npz"), *paper_rows(arguments.rows, constant=True))
        print("| Model | Then, s | Now, s | Times as fast | Steps | First call, s | Values apart |")
        print("| --- " * 7 + "|")
        with version(folder, folder) as old, version(ROOT, folder) as new:
            for case in arguments.cases or CASES:
                race(case, old, new, arguments.repeats)
    return None


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
