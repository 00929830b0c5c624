"""A choice among three modes of travel: posterior against MLE (Albert and Chib 1993, 5.3).

The real table is in Daganzo's Multinomial Probit (1979, chapter 2).
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import jaxprobit as jp
from experiments._report import Report, beside, launch, moments, panels, read_table

COLUMNS = ("person", "mode", "time", "chosen")
MODEL = jp.Multinomial(jp.Flat(), jp.Pattern([[1, "rho", 0], ["rho", 1, 0], [0, 0, 1]]))
PUBLISHED = {"mean": [0.234, 0.291], "sd": [0.0475, 0.340], "estimate": [0.238, 0.475], "se": [0.144, 0.316]}


def run(report: Report, data: Path | None) -> None:
    if data is None:
        report.say_simulated("Daganzo's 50 trips")
    frame = jp.datasets.three_modes() if data is None else read_table(data, COLUMNS)
    trips = jp.Data.from_formula("chosen ~ 0 + time", frame, unit="person", within="mode")
    post = jp.sample(MODEL, trips, seed=0, draws=1000 if report.quick else 25_000)
    fit = jp.mle(MODEL, trips).summary()[["estimate", "se"]]
    draws = {"Coefficient of time": post["beta"].values.ravel(), "rho": post["cov"].values[..., 0, 1].ravel()}
    ours = pd.concat([moments(post).assign(skewness=stats.skew([*draws.values()], axis=1)), fit], axis=1)
    report.table(
        "estimates",
        "The posterior under a flat prior, and the MLE. The paper prints the coefficient without its minus "
        "sign, and finds rho skewed to the left, with a mean below its MLE.",
        beside(ours, **PUBLISHED),
    )

    figure, row = panels(1, 2)
    for (label, values), (centre, se), axes in zip(draws.items(), fit.to_numpy(), row, strict=True):
        axes.hist(values, 40, density=True, alpha=0.6, label="Posterior")
        x = np.linspace(min(values.min(), centre - 3 * se), max(values.max(), centre + 3 * se), 200)
        axes.plot(x, stats.norm.pdf(x, centre, se), "--", label="Normal approximation at the MLE")
        axes.set(xlabel=label, ylabel="Density")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    report.figure("densities", figure)


def main(argv: Sequence[str] | None = None) -> Report:
    return launch(run, argv, data=f"a CSV file, one row a person and mode: {', '.join(COLUMNS)}")


if __name__ == "__main__":
    main()
