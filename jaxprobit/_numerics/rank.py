"""Which columns of a design are dependent, and the scaling that lets rank be judged to rounding error."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

EPS = float(np.finfo(np.float64).eps)
_BLOCK_ELEMENTS = 2**18


def dependent_columns(X: Float[np.ndarray, "datasets rows columns"]) -> Bool[np.ndarray, "datasets columns"]:
    """The columns that take part in an exact linear dependence, zero columns included, at any scale."""
    X = np.asarray(X, dtype=np.float64)
    dependent = np.zeros((len(X), X.shape[2]), dtype=bool)
    for block in dataset_blocks(X):
        scaled = _unit_columns(X[block])
        doubtful = block[np.linalg.eigvalsh(scaled.mT @ scaled)[:, 0] < 1e-8]
        if doubtful.size:
            dependent[doubtful] = undetermined(_unit_columns(equilibrate(X[doubtful])))
    return dependent


def dataset_blocks(array: np.ndarray) -> Iterator[np.ndarray]:
    size = max(_BLOCK_ELEMENTS // max(array[:1].size, 1), 1)
    for start in range(0, len(array) if array.shape[2] else 0, size):
        yield np.arange(start, min(start + size, len(array)))


def row_lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...j,...j->...", rows, rows))


def safe_divide(array: np.ndarray, by: np.ndarray) -> np.ndarray:
    return array / np.where(by > 0, by, 1.0)


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return safe_divide(rows, row_lengths(rows)[..., None])


def _unit_columns(X: np.ndarray) -> np.ndarray:
    columns = np.ascontiguousarray(X.mT)
    return unit_rows(safe_divide(columns, np.abs(columns).max(axis=-1, keepdims=True, initial=0))).mT


def equilibrate(C: np.ndarray) -> np.ndarray:
    """Rescale by powers of two: columns by a typical size, which one outlier can't move, then rows."""
    exponents = np.frexp(C)[1].sum(axis=-2, keepdims=True) // np.maximum(
        (C != 0).sum(axis=-2, keepdims=True), 1
    )
    C = np.ldexp(C, -exponents.astype(np.int32))
    return np.ldexp(C, -np.frexp(np.abs(C).max(axis=-1, keepdims=True))[1])


def singular_axes(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A singular value and a right singular vector (as a row) for every column, even with few rows."""
    tall = X.shape[-2] > 4 * X.shape[-1]
    _, values, vectors = np.linalg.svd(np.linalg.qr(X, mode="r") if tall else X)
    padded = np.zeros(vectors.shape[:-1])
    padded[..., : values.shape[-1]] = values
    return padded, vectors


def in_null_space(values: np.ndarray, vectors: np.ndarray, error: np.ndarray | float) -> np.ndarray:
    """The coordinates in which the null space is larger than a perturbation of ``error`` explains."""
    null = values <= error
    leak = np.where(null, 0.0, safe_divide(np.asarray(error), values))
    return row_lengths(vectors.mT * null[..., None, :]) > np.minimum(
        row_lengths(vectors.mT * leak[..., None, :]), 0.1
    )


def undetermined(X: np.ndarray, nullity: int | None = None) -> np.ndarray:
    values, vectors = singular_axes(X)
    rows = X.any(axis=-1).sum(axis=-1, keepdims=True)
    error = 8 * EPS * np.sqrt(rows + X.shape[-1]) * values[..., :1]
    if nullity is not None:
        error = np.maximum(error, 2 * values[-nullity])
        if nullity < len(values):
            error = np.minimum(error, (values[-nullity - 1] + values[-nullity]) / 2)
    return in_null_space(values, vectors, error)
