"""The search for silent wrong answers, and for false warnings on clean tables.

    python -m bench.awkward search [--samples 2000] [--first 20000] [--part 0/2]
    python -m bench.awkward clean [--samples 40]

Each result is appended to a file as it comes, so a run resumes where it stopped. With `--part`,
several processes share the seeds, and a last run without it prints the whole. Delete the file after
a change to the code. Seeds below 20,000 were used in development.
"""

import argparse
import faulthandler
import json
import time
from collections import Counter
from pathlib import Path

import numpy as np

from bench.inference import header, row
from tests.analysis.awkward import CLEAN_OUTCOMES, Study, trial

HANG = 300  # seconds


def results(path, studies):
    """The trial of each (name, seed), computing those that the file lacks."""
    lines = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    found = {(x["name"], x["seed"]): x for x in lines}
    for (name, seed), study in studies.items():
        if (name, seed) not in found:
            faulthandler.dump_traceback_later(HANG, exit=True)
            start = time.perf_counter()
            found[name, seed] = {"name": name, "seed": seed} | trial(study, seed)
            found[name, seed]["seconds"] = time.perf_counter() - start
            faulthandler.cancel_dump_traceback_later()
            with path.open("a") as file:
                file.write(json.dumps(found[name, seed]) + "\n")
    return [found[key] for key in studies]


def show_search(found):
    answered = [x for x in found if "report" in x]
    quiet = [x for x in answered if not x["report"]["codes"]]
    groups = [group for x in quiet for group in x["groups"] if not group["codes"]]
    print(
        f"{len(found):,} studies: {sum('crashed' in x for x in found)} crashed, "
        f"{sum('refused' in x for x in found)} were refused, and {len(answered) - len(quiet):,} "
        f"warned. The slowest took {max(x['seconds'] for x in found):.0f} s."
    )
    ends = [f"{side} at {level}" for side in ("Lower", "Upper") for level in ("1", "Γ")]
    header("Results", "Count", *ends, "Any end, by two more errors")
    warned = [x["report"] for x in answered if x["report"]["codes"]]
    kinds = {"unwarned reports": [x["report"] for x in quiet], "their unwarned groups": groups}
    for name, each in (kinds | {"warned reports": warned}).items():
        misses = np.reshape([x["misses"] for x in each], (-1, 4))
        rates = (f"{x:.1%}" for x in np.mean(~(misses <= 0), axis=0))
        row(name, f"{len(each):,}", *rates, f"{np.mean(~(misses.max(axis=1) <= 2)):.2%}")
    print(dict(Counter(code for x in warned for code in set(x["codes"])).most_common()))
    for x in found:
        if "report" not in x:
            print(
                x["seed"],
                "crashed:" if "crashed" in x else "refused:",
                x.get("crashed") or x["refused"],
            )


def show_clean(found):
    header("Outcome", "Samples", "Warned", "Codes")
    for name in CLEAN_OUTCOMES:
        codes = [x["report"]["codes"] for x in found if x["name"] == name]
        counts = dict(Counter(code for each in codes for code in each))
        row(name, str(len(codes)), f"{np.mean(list(map(bool, codes))):.1%}", str(counts))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("task", choices=["search", "clean"])
    parser.add_argument("--samples", type=int)
    parser.add_argument("--first", type=int, default=20_000)
    parser.add_argument("--part", default="0/1")
    parser.add_argument("--file", type=Path, default=Path("build/awkward.jsonl"))
    arguments = parser.parse_args()
    arguments.file.parent.mkdir(exist_ok=True)
    part, parts = map(int, arguments.part.split("/"))
    count = arguments.samples or (2000 if arguments.task == "search" else 40)
    seeds = range(arguments.first + part, arguments.first + count, parts)
    if arguments.task == "search":
        show_search(results(arguments.file, {("search", x): Study.of(x) for x in seeds}))
    else:
        clean = {
            (name, seed): Study(outcome=name, rows=(500, 1000, 2000)[seed % 3])
            for name in CLEAN_OUTCOMES
            for seed in seeds
        }
        show_clean(results(arguments.file, clean))
