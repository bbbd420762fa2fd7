"""Simulations that keep each sample's result in build/, so that a run resumes where it stopped.

Delete that folder after a change to the code. Seeds below 1,000 were used in development.
"""

import functools
import json
import warnings
from pathlib import Path

import numpy as np

import kcmc_jax as kcmc


def over_samples(count):
    """Turn a function of a seed into one that returns its results on `count` seeds, as an array."""

    def decorate(function):
        @functools.wraps(function)
        def run(*arguments):
            path = Path("build/samples", "-".join(map(str, [function.__name__, *arguments])))
            path.parent.mkdir(parents=True, exist_ok=True)
            done = path.read_text().splitlines() if path.exists() else []
            for seed in range(1000 + len(done), 1000 + count):
                with warnings.catch_warnings(action="ignore", category=kcmc.AnalysisWarning):
                    done.append(json.dumps(np.asarray(function(seed, *arguments)).tolist()))
                path.write_text("\n".join(done))
            return np.array([json.loads(line) for line in done[:count]])

        return run

    return decorate
