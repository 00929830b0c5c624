"""Rows merged, expanded, padded and tiled. Every array has a leading axis of datasets."""

import jax
import numpy as np

from jaxprobit._engine import devices, stacks
from jaxprobit._models.target import Rows

_BLANK = Rows(design=0.0, offset=0.0, lower=-1, upper=-1, weights=0.0)
_VECTOR_WIDTH = 16


def _gather(rows: Rows, order: np.ndarray) -> Rows:
    index = np.arange(len(order))[:, None], order
    return jax.tree.map(lambda leaf: leaf[index], stacks.spread(rows, len(order)))


def _signature(rows: Rows, count: int) -> np.ndarray:
    parts = [leaf.reshape(count, rows.weights.shape[1], -1) for leaf in stacks.spread(rows, count)[:4]]
    return np.concatenate(parts, axis=-1)


def sort(rows: Rows, count: int) -> Rows:
    """Equal rows side by side, by sorting on a random projection."""
    signature = _signature(rows, count)
    sizes = np.abs(signature).max(axis=1, keepdims=True)
    mix = np.random.default_rng(0).uniform(1, 2, signature.shape[-1]) / np.where(sizes > 0, sizes, 1)
    return _gather(rows, np.argsort((signature @ mix.mT)[..., 0], axis=1))


def merge(rows: Rows, count: int) -> Rows:
    """Equal rows as one, with their total weight; the rows left with no weight come last."""
    rows = sort(rows, count)
    signature, leads = _signature(rows, count), np.ones(rows.weights.shape, bool)
    leads[:, 1:] = (signature[:, 1:] != signature[:, :-1]).any(axis=-1)
    totals = np.zeros(leads.shape)
    totals[leads] = np.add.reduceat(rows.weights.ravel(), np.flatnonzero(leads))
    if totals.all():
        return rows
    return _gather(rows._replace(weights=totals), np.argsort(totals == 0, axis=1, kind="stable"))


def case_count(rows: int, most_cases: float) -> int:
    """Room for the cases, rounded up so that similar totals share a compilation."""
    if most_cases <= rows:
        return rows
    grain = devices.floor_power_of_two(most_cases / 8)
    return -(-int(most_cases) // grain) * grain


def expand(rows: Rows, count: int, size: int) -> Rows:
    """One row for each counted case, since each has a latent of its own."""
    weights = np.broadcast_to(rows.weights, (count, rows.weights.shape[1])).astype(int)
    used = np.arange(size) < weights.sum(axis=1, keepdims=True)
    order = np.zeros((count, size), int)
    order[used] = np.repeat(np.tile(np.arange(weights.shape[1]), count), weights.ravel())
    expanded = _gather(rows, order)
    for leaf, blank in zip(expanded, _BLANK, strict=True):
        leaf[~used] = blank
    return expanded._replace(weights=used.astype(float))


def tile_size(rows: int, largest: int) -> int:
    """Equal tiles of at most about ``largest`` rows, in whole vectors."""
    tiles = -(-rows // largest)
    return -(-rows // (tiles * _VECTOR_WIDTH)) * _VECTOR_WIDTH


def tile(rows: Rows, size: int) -> Rows:
    """With axes (datasets, tiles, ..., rows): a tile's own axes are reversed."""

    def cut(leaf: np.ndarray, blank: float) -> np.ndarray:
        tiles = -(-leaf.shape[1] // size)
        padded = np.full((len(leaf), tiles * size, *leaf.shape[2:]), blank, leaf.dtype)
        padded[:, : leaf.shape[1]] = leaf
        by_tile = padded.reshape(len(leaf), tiles, size, *leaf.shape[2:])
        return np.ascontiguousarray(by_tile.transpose(0, 1, *range(leaf.ndim, 1, -1)))

    return Rows(*map(cut, rows, _BLANK))


def tiles_in_use(tiled: Rows) -> np.ndarray:
    used = (tiled.weights > 0).any(axis=2)
    return (used * np.arange(1, used.shape[1] + 1)).max(axis=1)
