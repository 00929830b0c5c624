"""The draws that each side of the study benchmark needs for its ESS, by one rule, and the peer's time."""

import math
from collections.abc import Callable

import numpy as np

import jaxprobit as jp
from scripts.benchmarks.ess import worst_ess
from scripts.benchmarks.harness import CORES, Figures
from scripts.benchmarks.processes import STUDY_CHAINS, study_scenario
from scripts.benchmarks.r_peers import run_r

WANTED_ESS = 400


def ours(datasets: int) -> Figures:
    scenario = study_scenario()
    batch = jp.simulate(scenario.model, scenario.X, scenario.params, replicates=datasets, seed=0)

    def run(draws: int) -> np.ndarray:
        post = jp.sample(scenario.model, batch, chains=STUDY_CHAINS, draws=draws // STUDY_CHAINS, seed=0)
        return post["beta"].transpose("dataset", ...).to_numpy()

    return _enough_draws(run)


def peer(datasets: int) -> Figures:
    def run(draws: int) -> np.ndarray:
        return run_r("study_draws", {}, datasets, draws)[1].reshape(datasets, 1, draws, -1)

    return _enough_draws(run)


def peer_loop(draws: int, seconds: float) -> Figures:
    subset = math.ceil(100 * seconds) * CORES
    elapsed, _ = run_r("study_loop", {}, subset, draws, CORES)
    return {"seconds_a_dataset": elapsed / subset}


def _enough_draws(run: Callable[[int], np.ndarray]) -> Figures:
    """Scale the draws by a pilot, then raise them until the median dataset has the wanted ESS."""

    def median_ess(draws: int) -> float:
        return float(np.median([worst_ess(each) for each in run(draws)]))

    def scaled(draws: int, ess: float) -> int:
        return 20 * math.ceil(draws * WANTED_ESS / ess / 20)

    draws = scaled(1000, median_ess(1000))
    while (ess := median_ess(draws)) < WANTED_ESS:
        draws = scaled(draws, ess)
    return {"draws": draws, "ess": ess}
