"""The tutorial on Holmes and Held's joint update, with the efficiency of every method."""

import time
from collections.abc import Sequence

import numpy as np
import pandas as pd

import jaxprobit as jp
from experiments._report import Report, beside, launch, moments, panels

# What the tutorial's recipe gives in R, eight responses to a byte:
# set.seed(250); rbinom(400, 1, pnorm(-0.5 + 3.3 * seq(-1, 1, length.out = 400)))
RESPONSES = (
    "000000000000000000000200000000001000102000008448621083432f9c9feff7f88feffbff7defdfffdfff7fffffffffff"
)
MODEL = jp.Binary(prior=jp.Normal(0, sd=np.sqrt(10)))
METHODS = ("albert-chib", "holmes-held", "nuts", "auto")
PUBLISHED_ESS = {"albert-chib": (596.8568, 229.6335), "holmes-held": (1006.6389, 487.1383)}
KEPT = 5000  # the draws behind each published ESS


def tutorial_data() -> jp.Data:
    y = np.unpackbits(np.frombuffer(bytes.fromhex(RESPONSES), np.uint8))
    return jp.Data.from_formula("y ~ x", pd.DataFrame({"y": y, "x": np.linspace(-1, 1, 400)}))


def efficiency(data: jp.Data, method: str, seed: int, draws: int) -> pd.DataFrame:
    start = time.perf_counter()
    post = jp.sample(MODEL, data, seed=seed, draws=draws, method=method)
    seconds = time.perf_counter() - start
    ess = post.summary()["ess_bulk"]
    return pd.DataFrame({"ESS a sweep": ess / (4 * draws), "ESS a second": ess / seconds})


def run(report: Report) -> None:
    data = tutorial_data()
    methods = list(PUBLISHED_ESS) if report.quick else METHODS
    draws, repeats = (1500, 2) if report.quick else (KEPT, 8)
    # These first calls also compile, so that the timed ones don't.
    posts = {method: jp.sample(MODEL, data, seed=0, draws=draws, method=method) for method in methods}
    estimate = jp.mle(MODEL, data).summary()["estimate"]
    report.table(
        "means",
        "The data are those of the tutorial's recipe and seed in R. Its printed MLE is not what R's glm "
        "gives for them (-.5120, 3.2373), so its figures may come from another draw.",
        beside(
            pd.concat({name: moments(post).assign(mle=estimate) for name, post in posts.items()}),
            mean=[-0.5026835, 3.2076024] * len(posts),
            mle=[-0.5490056, 3.1296282] * len(posts),
        ),
    )

    runs = pd.concat(
        {(m, seed): efficiency(data, m, seed, draws) for seed in range(1, repeats + 1) for m in methods},
        names=["method", "seed"],
    )
    table = runs.groupby(["method", "parameter"], sort=False).agg(["mean", "sem"])
    table = table.rename(columns={"mean": "ours", "sem": "mcse"})
    published = np.concatenate([PUBLISHED_ESS.get(method, (np.nan, np.nan)) for method in methods]) / KEPT
    table.insert(2, ("ESS a sweep", "published"), published)
    report.table(
        "efficiency",
        f"Bulk ESS over {repeats} runs of 4 chains. A sweep is one kept draw; seconds include set-up and "
        "warm-up, but not compilation. The tutorial uses coda's estimator on one chain, and its joint update "
        "passes a variance as a standard deviation.",
        table,
    )

    figure, (correlations, speeds) = panels(1, 2)
    for method, post in posts.items():
        slope = pd.Series(post["beta"].values[0, :, 1])
        correlations.plot([slope.autocorr(lag) for lag in range(51)], label=method)
        speed = table.loc[(method, "beta[x]"), "ESS a second"]
        speeds.errorbar(speed["ours"], method, xerr=2 * speed["mcse"], fmt="o")
    correlations.set(xlabel="Lag", ylabel="Autocorrelation of the slope")
    correlations.legend(frameon=False)
    speeds.set(xscale="log", xlabel="The slope's ESS a second")
    speeds.margins(0.15)
    report.figure("efficiency", figure)


def main(argv: Sequence[str] | None = None) -> Report:
    return launch(run, argv)


if __name__ == "__main__":
    main()
