"""The logistic distribution is nearly a t (Albert and Chib 1993, Figure 1; O'Brien and Dunson 2004)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import integrate, optimize, stats

from experiments._report import Report, beside, launch, panels

PROBABILITIES = np.linspace(0.001, 0.999, 999)
LOGISTIC = stats.logistic.ppf(PROBABILITIES)


def quantile_slope(df: float) -> float:
    """The least-squares slope of t quantiles on logistic quantiles."""
    return float(stats.t.ppf(PROBABILITIES, df) @ LOGISTIC / (LOGISTIC @ LOGISTIC))


def squared_distance(df: float) -> float:
    """Between the logistic density and that of the t with the same variance."""
    x = np.linspace(-40, 40, 4001)
    scale = np.pi * np.sqrt((df - 2) / (3 * df))
    return float(integrate.trapezoid((stats.t.pdf(x, df, scale=scale) - stats.logistic.pdf(x)) ** 2, x))


def run(report: Report) -> None:
    sd_ratio = stats.t.std(8) / stats.logistic.std()
    nearest = optimize.minimize_scalar(squared_distance, bounds=(3, 30), method="bounded").x
    same_kurtosis = 4 + 6 / float(stats.logistic.stats(moments="k"))
    constants = pd.DataFrame(
        {"value": [quantile_slope(8), sd_ratio, nearest, same_kurtosis]},
        index=[
            "t(8) / logistic, by quantiles",
            "t(8) / logistic, by standard deviations",
            "df of the nearest density",
            "df of equal kurtosis",
        ],
    )
    report.table(
        "constants",
        "Nothing here is random, so there is no Monte Carlo error. Albert and Chib don't say how they "
        "found their ratio, and its third digit depends on the method. The first of ours is the "
        "least-squares slope of the quantiles at .001, .002, ..., .999.",
        beside(constants, value=[0.634, 0.634, 7.3, 9]),
    )

    figure, (quantiles, gaps, distances) = panels(1, 3)
    for df, style in ((4, "-"), (8, "--"), (16, ":")):
        t = stats.t.ppf(PROBABILITIES, df)
        quantiles.plot(t, LOGISTIC, style, label=f"t({df})")
        gaps.plot(LOGISTIC, t / quantile_slope(df) - LOGISTIC, style)
    quantiles.set(xlabel="t quantile", ylabel="Logistic quantile")
    quantiles.legend(frameon=False)
    gaps.set(xlabel="Logistic quantile", ylabel="Departure from a straight line")
    grid = np.linspace(4, 16, 121)
    distances.semilogy(grid, [squared_distance(df) for df in grid], color="black")
    distances.axvline(nearest, color="0.6", linewidth=1)
    distances.set(xlabel="Degrees of freedom", ylabel="Squared distance of densities")
    report.figure("quantiles", figure)


def main(argv: Sequence[str] | None = None) -> Report:
    return launch(run, argv)


if __name__ == "__main__":
    main()
