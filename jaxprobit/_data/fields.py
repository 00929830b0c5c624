"""What a Data or a Batch holds."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprobit._data.levels import Scale

ARRAYS = ("X", "y", "weights", "offset", "available")


class Fields(NamedTuple):
    """Arrays with a leading axis of datasets (of length 1 when shared), and their labels."""

    X: Float[np.ndarray, "#datasets rows *within columns"]
    y: Int[np.ndarray, "#datasets rows ..."]
    weights: Float[np.ndarray, "#datasets rows"] | None
    offset: Float[np.ndarray, "#datasets rows ..."] | None
    available: Bool[np.ndarray, "#datasets rows within"] | None
    names: tuple[str, ...]
    within: tuple[Any, ...] | None
    scale: Scale
    outcome_scales: tuple[Scale, ...] | None = None  # None: every outcome has ``scale``
    keeps_missing: bool = False
    formula: Any = None

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in ARRAYS if getattr(self, name) is not None}

    def with_arrays(self, arrays: dict[str, Any]) -> "Fields":
        return self._replace(**arrays)

    @property
    def datasets(self) -> int:
        return max(len(array) for array in self.arrays().values())


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{j}" for j in range(count))


def any_in_row(mask: np.ndarray) -> Bool[np.ndarray, "datasets rows"]:
    return np.asarray(mask.any(axis=tuple(range(2, mask.ndim))))


def is_padding(fields: Fields) -> Bool[np.ndarray, "#datasets rows"]:
    """Rows with neither weight nor response."""
    if fields.weights is None:
        return np.zeros((1, fields.X.shape[1]), dtype=bool)
    return (fields.weights == 0) & ~any_in_row(fields.y >= 0)


def take_rows(fields: Fields, rows: np.ndarray) -> Fields:
    return fields.with_arrays({name: array[:, rows] for name, array in fields.arrays().items()})


def reorder_within(fields: Fields, within: tuple[Any, ...]) -> Fields:
    """The same data with its alternatives or outcomes in another order."""
    assert fields.within is not None
    order = [fields.within.index(label) for label in within]
    arrays = {
        name: array[:, :, order] for name, array in fields.arrays().items() if array.ndim == 3 + (name == "X")
    }
    own = fields.outcome_scales and tuple(fields.outcome_scales[j] for j in order)
    return fields.with_arrays(arrays)._replace(within=within, outcome_scales=own)
