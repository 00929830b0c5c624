"""Programs that are timed whole, from the start of Python. They import only what a user's would."""

import jax

import jaxprobit as jp
from scripts.benchmarks.harness import Figures, timed

STUDY_CHAINS = 2


def study_design(key: jax.Array) -> jax.Array:
    return jax.random.normal(key, (100, 3)).at[:, 0].set(1.0)


def study_scenario() -> jp.Scenario:
    return jp.Scenario(jp.Binary(prior=jp.Normal(0, sd=10)), study_design, {"beta": [-0.5, 0.7, 0.7]})


def study(replicates: int, draws: int) -> Figures:
    estimators = {"bayes": jp.Bayes(chains=STUDY_CHAINS, draws=draws // STUDY_CHAINS), "mle": jp.MLE()}
    result, seconds = timed(jp.study, study_scenario(), estimators, replicates=replicates, seed=0)
    table = result.performance()
    print(table)
    return {"seconds": seconds, "failed": int(table.groupby("estimator")["failed"].first().sum())}


def first_result() -> Figures:
    data = jp.Data.from_formula("y ~ volume + rate", jp.datasets.finney())
    print(jp.sample(jp.Binary(prior=jp.Normal(0, sd=10)), data, seed=0).summary())
    return {}
