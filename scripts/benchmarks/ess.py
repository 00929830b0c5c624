"""The one estimator of effective sample size that judges every program."""

import arviz as az
import numpy as np
from jaxtyping import Float

from scripts.benchmarks.harness import Figures

Draws = Float[np.ndarray, "chain draw parameter"]


def worst_ess(draws: Draws) -> float:
    return min(float(az.ess(series, method="bulk")) for series in np.moveaxis(draws, -1, 0))


def judge(draws: Draws, seconds: float) -> Figures:
    draws = np.asarray(draws, dtype=np.float64)
    return {
        "ess": worst_ess(draws),
        "seconds": seconds,
        "draws": draws.shape[1],
        "mean": draws.mean(axis=(0, 1)).tolist(),
        "sd": draws.std(axis=(0, 1)).tolist(),
    }
