"""Solve seeded random problems under every model, and audit each certificate in plain NumPy.

    python -m bench.certificates [--problems N] [--first-seed S] [--verbose] [kind ...]

It fails if any solution makes a false claim. A solve that stalls, and says so, is only counted.
"""

import argparse
import collections
import sys

import jax

from tests.random_problems import KINDS, solve_and_audit

# Rows, columns and the share of the problems. The last shape is large enough to be screened.
SHAPES = ((12, 7, 0.15), (200, 13, 0.75), (12_000, 7, 0.1))


def audit_kind(kind, problems, first_seed, verbose):
    counts = collections.Counter()
    for rows, columns, share in SHAPES:
        for seed in range(first_seed, first_seed + int(share * problems + 0.999)):
            converged, false, description = solve_and_audit(kind, seed, rows, columns)
            counts["Problems"] += 1
            counts["False `converged`"] += converged and bool(false)
            counts["Other false claims"] += not converged and bool(false)
            counts["Not converged"] += not converged
            counts["Of those, nearly dependent"] += not converged and "nearly_dep" in description
            if false or (verbose and not converged):
                verdict = f"FALSE {false}" if false else "stalled"
                print(f"{verdict}: {rows} rows, seed {seed}: {description}", file=sys.stderr)
    # Compiled code for every kind and shape at once would fill the memory.
    jax.clear_caches()
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", metavar="kind", help=f"any of {KINDS}; by default all")
    parser.add_argument("--problems", type=int, default=20_000, help="at least this many in all")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="name the solves that stall")
    arguments = parser.parse_args()
    if unknown := set(arguments.kinds) - set(KINDS):
        parser.error(f"no such kind: {unknown.pop()}")
    kinds, total = arguments.kinds or KINDS, collections.Counter()
    for kind in kinds:
        each = arguments.problems / len(kinds)
        counts = audit_kind(kind, each, arguments.first_seed, arguments.verbose)
        if not total:
            print("| Model |", " | ".join(counts), "|\n" + "| --- " * 6 + "|")
        print(f"| `{kind}` |", " | ".join(map(str, counts.values())), "|", flush=True)
        total.update(counts)
    print("| All |", " | ".join(map(str, total.values())), "|")
    stalled = total["Not converged"] / total["Problems"]
    print(f"\n{stalled:.2%} did not converge.")
    return int(total["False `converged`"] + total["Other false claims"] > 0)


if __name__ == "__main__":
    with jax.enable_x64(True):
        sys.exit(main())
