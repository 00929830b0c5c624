"""How the cutpoints of one or several ordered outcomes are arranged in one vector."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int


@dataclass(frozen=True)
class Cutpoints:
    """Increasing runs of the given sizes; none for a binary model, which is cut at 0.

    A run is sampled as Albert and Chib have it: its first cutpoint joins the coefficients as a
    (negated) intercept, and the rest are thresholds measured from it by positive gaps.
    """

    sizes: tuple[int, ...] = ()

    @property
    def count(self) -> int:
        return sum(self.sizes)

    @property
    def gaps(self) -> int:
        return self.count - len(self.sizes)

    @property
    def run(self) -> Int[np.ndarray, " cutpoints"]:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def first(self) -> Bool[np.ndarray, " cutpoints"]:
        return np.diff(self.run, prepend=-1) > 0

    @property
    def membership(self) -> Float[np.ndarray, "cutpoints runs"]:
        return np.eye(len(self.sizes))[self.run]

    @property
    def accumulate(self) -> Float[np.ndarray, "cutpoints gaps"]:
        """Thresholds from gaps."""
        return np.tril(self.run[:, None] == self.run)[:, ~self.first].astype(float)

    @property
    def difference(self) -> Float[np.ndarray, "gaps cutpoints"]:
        """Gaps from thresholds or cutpoints."""
        return (np.eye(self.count) - np.eye(self.count, k=-1))[~self.first]

    def around(self, y: Int[np.ndarray, "..."]) -> tuple[np.ndarray, np.ndarray]:
        """Indices of the cutpoints below and above each response; -1 for none.

        With several runs, the last axis of ``y`` runs over them.
        """
        sizes = np.array(self.sizes or (1,), dtype=np.int32)
        above = y + (np.cumsum(sizes, dtype=np.int32) - sizes)
        return np.where(y > 0, above - 1, -1), np.where((y >= 0) & (y < sizes), above, -1)

    def increasing(self, values: Float[np.ndarray, "*leading cutpoints"]) -> Bool[np.ndarray, "*leading"]:
        return (values @ self.difference.T > 0).all(axis=-1)

    def sort(self, values: Float[np.ndarray, "*leading cutpoints"]) -> np.ndarray:
        runs = np.split(values, np.cumsum(self.sizes)[:-1], axis=-1)
        return np.concatenate([np.sort(run, axis=-1) for run in runs], axis=-1)


def cutpoint_labels(levels: Sequence[Any], prefix: str = "") -> list[str]:
    return [f"{prefix}{low}|{high}" for low, high in zip(levels[:-1], levels[1:], strict=True)]
