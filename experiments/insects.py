"""Six kinds of arthropod in 14 settings, with the hypotheses of Nasrollahzadeh (2007) posed anew.

The paper gives a setting one effect for all kinds. That cancels from a multinomial probit, so its Table 2
can't be reproduced. Here each setting has an effect on each kind. No covariate varies over the kinds, so the
counts can't determine a covariance, and the errors are independent.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

import jaxprobit as jp
from experiments._report import Report, beside, launch, panels

NAMED_SETTINGS = ["MH-DW", "MH-F", "PP-CW"]
MODEL = jp.Multinomial(jp.Normal(0, sd=5), jp.Pattern(np.eye(6)))


def hypotheses(settings: pd.Index) -> dict[str, np.ndarray]:
    """Contrasts among the settings, each to be applied to every kind."""
    each = pd.DataFrame(np.eye(len(settings)), index=settings)
    return {
        "Neither kind nor setting matters": each.to_numpy(),
        "Kinds are alike in the mean setting": each.mean().to_numpy(),
        "Settings are alike": np.diff(each, axis=0),
        "MH-F is like the mean setting": (each.loc["MH-F"] - each.mean()).to_numpy(),
        "PP-CW is like MH-DW": (each.loc["PP-CW"] - each.loc["MH-DW"]).to_numpy(),
    }


def joint_test(post: jp.Posterior, contrasts: np.ndarray) -> dict[str, float]:
    matrix = np.kron(np.atleast_2d(contrasts), np.eye(len(post.levels) - 1))
    test = jp.hypothesis(post, matrix)
    # The jackknife, leaving out a chain at a time.
    values = post["beta"].values @ matrix.T
    others = [np.concatenate(np.delete(values, chain, axis=0)) for chain in range(len(values))]
    partial = [rest.mean(axis=0) @ np.linalg.solve(np.cov(rest.T), rest.mean(axis=0)) for rest in others]
    mcse = np.sqrt((len(values) - 1) * np.var(partial))
    return {"t_squared": test.t_squared, "mcse": mcse, "df": test.df, "p_value": test.p_value}


def compare_shares(report: Report, post: jp.Posterior, counts: pd.DataFrame) -> None:
    chances = jp.predict(post, {"setting": list(counts.index)})
    low, middle, high = chances.quantile([0.025, 0.5, 0.975], ("chain", "draw")).values
    observed = counts.div(counts.sum(axis=1), axis=0)
    fitted = pd.DataFrame(middle, counts.index, counts.columns)
    report.table(
        "shares",
        "Each kind's share of a setting: the posterior median, and that of the paper's Table 1.",
        pd.concat({"ours": fitted, "published": observed}, names=["source"]).swaplevel().sort_index(),
    )
    figure, grid = panels(2, 3, sharey=True)
    for j, (kind, axes) in enumerate(zip(counts.columns, grid.flat, strict=True)):
        bars = axes.hlines(counts.index, low[:, j], high[:, j], linewidth=4, alpha=0.5)
        (dots,) = axes.plot(observed[kind], counts.index, "k.")
        axes.set(title=kind, xlabel="Share of the setting's catch")
    labels = ["95% posterior interval", "Observed"]
    figure.legend([bars, dots], labels, loc="outside upper center", ncols=2, frameon=False)
    report.figure("shares", figure)


def run(report: Report) -> None:
    report.say(__doc__.split("\n\n")[1].strip())
    frame = jp.datasets.insects().assign(setting=lambda table: table["habitat"] + "-" + table["treatment"])
    if report.quick:
        frame = frame[frame["setting"].isin(NAMED_SETTINGS)]
    kinds = list(frame["kind"].unique())
    counts = frame.pivot(index="setting", columns="kind", values="count")[kinds]
    data = jp.Data.from_formula("kind ~ 0 + setting", frame, weights="count", levels=kinds)
    post = jp.sample(MODEL, data, seed=0, draws=150 if report.quick else 500)

    tests = {name: joint_test(post, contrasts) for name, contrasts in hypotheses(counts.index).items()}
    report.table(
        "hypotheses",
        f"Joint tests on {len(counts)} settings, from the posterior covariance. The paper's T-squared is "
        "multiplied by its 40 chains, and its two t statistics are for months whose counts it doesn't print, "
        "so only the verdicts can be compared.",
        beside(
            pd.DataFrame(tests).T,
            statistic=["T2 = 324.16", "T2 = 11895", "-", "t = -1.218", "t = 3.034"],
            verdict=["rejected", "rejected", "-", "accepted", "rejected"],
        ),
    )
    pearson = stats.chi2_contingency(counts)
    report.say(
        f"Pearson's test that the settings are alike gives {pearson.statistic:.1f} on {pearson.dof} df. "
        "All these tests take the animals to be independent. The five replicates that the paper prints for "
        "one cell run from 55 to 207, so the evidence is probably overstated."
    )
    compare_shares(report, post, counts)


def main(argv: Sequence[str] | None = None) -> Report:
    return launch(run, argv)


if __name__ == "__main__":
    main()
