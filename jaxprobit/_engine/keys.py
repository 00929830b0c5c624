"""Seeds, and the keys that derive from (seed, dataset, chain, iteration)."""

import numbers
import secrets

import numpy as np
from jaxtyping import Int, UInt32

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def resolve_seed(seed: int | None) -> int:
    """The seed as given, or a fresh one for ``None``."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**63:
        raise ValueError(f"seed must be a whole number from 0 to 2**63 - 1, or None; got {seed!r}.")
    return int(seed)


def _mix(state: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Output number ``index`` of the SplitMix64 generator started at ``state``."""
    word = state + (index.astype(np.uint64) + np.uint64(1)) * _GOLDEN
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


def chain_keys(
    seed: int, datasets: Int[np.ndarray, " datasets"], chains: int, stream: int = 0
) -> UInt32[np.ndarray, "datasets chains 2"]:
    """Key data for each chain, made on the host so that no count needs a compilation."""
    root = np.random.SeedSequence([seed, stream]).generate_state(1, np.uint64)
    words = _mix(_mix(root, datasets)[:, None], np.arange(chains))
    return np.stack([words >> np.uint64(32), words & np.uint64(0xFFFFFFFF)], axis=-1).astype(np.uint32)
