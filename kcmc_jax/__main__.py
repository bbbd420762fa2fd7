"""`python -m kcmc_jax`: an analysis of simulated logs, beside the truth that only we know."""

import argparse

from kcmc_jax.analysis import analyze
from kcmc_jax.analysis.reporting.layout import text_table
from kcmc_jax.datasets import ConfoundedDesign
from kcmc_jax.models import Tan


def main() -> None:
    argparse.ArgumentParser("python -m kcmc_jax", description=__doc__).parse_args()
    design = ConfoundedDesign()
    print(
        f"Simulated logs in which a hidden confounder of strength Gamma = {design.gamma:g} makes a "
        f"harmful treatment\nlook helpful. The true effect is {design.ate:g}.\n",
        flush=True,
    )
    data = design.sample(4000)
    model = Tan([1, 1.5, 2, 3])
    report = analyze(data, "outcome", "treatment", design.covariates, model=model, progress=False)
    print(report)

    rows = [["Gamma", "estimated bounds", "true sharp bounds", "interval holds the true effect"]]
    for k, gamma in enumerate(report.levels):
        sharp = design.sharp_ate_bounds(gamma)
        holds = report.lower_ci[k] <= design.ate <= report.upper_ci[k]
        ends = [f"{a:.2f} to {b:.2f}" for a, b in ((report.lower[k], report.upper[k]), sharp)]
        rows.append([f"{gamma:g}", *ends, "yes" if holds else "no"])
    print("", "Beside the known truth:", *text_table(rows), sep="\n")


if __name__ == "__main__":
    main()
