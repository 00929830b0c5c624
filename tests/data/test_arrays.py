import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from jaxprobit._data import Batch, Data, as_batch

X = np.array([[1.0, 0.5], [1.0, -1.0], [1.0, 2.0], [1.0, 0.0]])
Y = np.array([0, 1, 1, 0])


def test_inputs_are_copied_and_frozen():
    design, y, weights = X.copy(), Y.astype(np.int32), pd.Series([1, 2.5, 0, 1])
    data = Data(design, y, weights=weights)
    design[:], y[:], weights[:] = 9, 1, 9
    assert_array_equal(data.X, X)
    assert_array_equal(data.y, Y)
    assert_array_equal(data.weights, [1, 2.5, 0, 1])
    assert (data.names, data.y.dtype, data.within) == (("x0", "x1"), np.int32, None)
    with pytest.raises(ValueError, match="read-only"):
        data.X[0, 0] = 2
    with pytest.raises(AttributeError):
        data.y = Y


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame])
def test_frames_give_names(table):
    data = Data(table({"one": [True] * 4, "âge x": X[:, 1]}), table({"y": Y})["y"])
    assert data.names == ("one", "âge x")
    assert_array_equal(data.X, X)


def test_jax_arrays():
    import jax

    assert_array_equal(Data(jax.device_put(X), jax.device_put(Y)).X, X)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y[:3]}, "X has 4.*y has 3"),
        ({"X": X[:0], "y": Y[:0]}, "empty"),
        ({"X": X[None, None]}, "must have shape"),
        ({"X": [[1, 2], [3]]}, "unequal length"),
        ({"y": None}, "y must be an array"),
        ({"X": X + 1j}, "real numbers"),
        ({"X": [["1,5"]] * 4}, "numbers read as text"),
        ({"X": pd.DataFrame({"g": list("abab")})}, "'g'.*from_formula"),
        ({"X": np.ma.masked_equal(X, 2)}, "'x1' is missing.*row 2"),
        ({"X": [[1], [None], [2], [3]]}, "'x0' is missing.*row 1"),
        ({"X": pd.DataFrame(X), "y": pd.Series(Y, index=[3, 2, 1, 0])}, "different indexes"),
        ({"y": pd.Series(Y), "weights": pd.Series(Y, index=[3, 2, 1, 0])}, "different indexes"),
        ({"X": pd.DataFrame(X, columns=["a", "a"])}, "duplicates: 'a'"),
        ({"names": ["a"]}, "X has 2 columns"),
        ({"names": "ab"}, "must be a list"),
        ({"weights": [1, -1, 1, 1]}, "negative.*row 1"),
        ({"weights": [0, 0, 0, 0]}, "All weights are zero"),
        ({"offset": [0, 0, np.inf, 0]}, "offset is infinite in row 2"),
        ({"y": [0, np.nan, 1, 1]}, "response is missing in row 1"),
        ({"y": ["a", np.nan, "b", "a"]}, "response is missing in row 1"),
        ({"y": np.ma.masked_equal([0, 9, 1, 1], 9)}, "response is missing in row 1"),
        ({"y": pd.Categorical(["a", None, "b", "a"])}, "response is missing in row 1"),
        ({"y": [0, np.inf, 1, 1]}, "infinite in row 1"),
        ({"y": ["Yes", "yes", "yes ", "no"]}, "'Yes', 'yes', 'yes '"),
        ({"y": ["1,0", "0,0", "1,0", "0,0"]}, "decimal comma"),
        ({"levels": [1, 2]}, "not in levels.*: 0, the first in row 0"),
        ({"levels": [0, 1, 1]}, "duplicates"),
        ({"levels": [0, 1, np.nan]}, "no missing value"),
        ({"levels": {0, 1}}, "wanted order"),
        ({"within": ["a", "b"]}, "neither has one"),
        ({"missing": "ignore"}, "missing must be"),
        (
            {"X": np.broadcast_to(0.0, (10**7 + 1, 2000)), "y": np.broadcast_to(0, 10**7 + 1)},
            "10,000,001 rows",
        ),
        ({"X": np.zeros((4, 2001))}, "2,001 coefficients"),
        ({"X": np.zeros((101, 1)), "y": np.arange(101)}, "101 levels"),
        ({"y": np.tile(Y[:, None], 51)}, "51 outcomes"),
    ],
)
def test_faults_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Data(**{"X": X, "y": Y, **arguments})


def test_missing_responses_are_kept_or_dropped():
    y = pd.array([0, None, 1, 1], dtype="Int64")
    assert_array_equal(Data(X, y, missing="keep").y, [0, -1, 1, 1])
    with pytest.warns(UserWarning, match="Dropped 1 row of 4"):
        data = Data(X, y, missing="drop")
    assert_array_equal(data.X, X[[0, 2, 3]])
    assert data.weights is None


def test_dropped_rows_leave_no_level_behind():
    with pytest.warns(UserWarning):
        assert Data([1, 2, np.nan, 3], [1, 2, 3, 2], missing="drop").levels == (1, 2)


def test_a_batch_names_the_dataset():
    designs = np.tile(X, (10, 1, 1))
    designs[7, 2, 1] = np.inf
    with pytest.raises(ValueError, match="'x1' is infinite in dataset 7, row 2"):
        Batch(designs, Y[None])
    with pytest.raises(ValueError, match=r"X\[None\]"):
        Batch(X, Y[None])
    with pytest.raises(ValueError, match="number of datasets"):
        Batch(designs, np.tile(Y, (3, 1)))


def test_shared_arrays_stay_shared():
    y = np.array([[1, 1, 1, 1], [1, 2, 3, 1], [2, 2, 1, 1]])
    batch = Batch(np.broadcast_to(X, (3, 4, 2)), y)
    assert (len(batch), batch.levels, len(batch.X)) == (3, (1, 2, 3), 1)
    for part in (batch[1:], batch[[1, 2]], batch[np.array([False, True, True])]):
        assert np.shares_memory(part.X, batch.X)
        assert_array_equal(part.y, y[1:] - 1)
    assert_array_equal(batch[-1].y, y[2] - 1)
    assert [data.levels for data in batch] == [(1, 2, 3)] * 3
    assert len(as_batch(batch[0])[[0, 0]]) == 2
    with pytest.raises(IndexError):
        batch[3]


def test_dropping_in_a_batch_touches_only_that_dataset():
    with pytest.warns(UserWarning, match="Dropped 1 row of 8"):
        batch = Batch(X[None], [Y, [0, np.nan, 1, 1]], missing="drop")
    assert_array_equal(batch[0].X, X)
    assert_array_equal(batch[1].X, X[[0, 2, 3]])


def test_stacking_and_indexing_round_trip():
    rng = np.random.default_rng(0)
    parts = [
        Data(rng.normal(size=(n, 2)), rng.integers(1, 5, n), weights=rng.random(n) if n % 2 else None)
        for n in rng.integers(2, 9, 20)
    ]
    parts.append(Data(X, np.ones(4)))
    batch = pickle.loads(pickle.dumps(Batch.stack(parts)))
    assert batch.levels == (1, 2, 3, 4)
    assert (batch.y[batch.weights == 0] == -1).all() and not batch.X[batch.weights == 0].any()
    for part, back in zip(parts, batch, strict=True):
        assert_array_equal(back.X, part.X)
        assert_array_equal(back.weights, part.weights)
        assert_array_equal(np.take(back.levels, back.y), np.take(part.levels, part.y))


def test_stack_matches_columns_by_name_and_shares_equal_designs():
    batch = Batch.stack([Data(X, Y, names=["a", "b"]), Data(X[:, ::-1], 1 - Y, names=["b", "a"])])
    assert_array_equal(batch.X, X[None])
    assert repr(batch) == "Batch(2 datasets, 4 rows, names=['a', 'b'], levels=[0, 1])"


def test_stack_refuses_what_does_not_match():
    with pytest.raises(ValueError, match="Dataset 1.*'x1'"):
        Batch.stack([Data(X, Y), Data(X[:, :1], Y)])
    with pytest.raises(ValueError, match="Dataset 1 has the levels 1, 0"):
        Batch.stack([Data(X, Y, levels=[0, 1]), Data(X, Y, levels=[1, 0])])
    with pytest.raises(ValueError, match="empty"):
        Batch.stack([])
    with pytest.raises(TypeError, match=r"Data\(X, y\)"):
        as_batch((X, Y))
