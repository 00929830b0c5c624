import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxprobit import datasets
from jaxprobit._data import Batch, Data, as_batch, new_rows

FRAME = pd.DataFrame(
    {
        "y": [0, 1, 1, 0, 1, 0],
        "x": [1.0, 2.5, 3.0, 4.0, 0.5, 6.0],
        "g": list("bacabc"),
        "dose": pd.Categorical([5, 1, 1, 5, 5, 1], categories=[5, 1]),
        "t": np.arange(6.0),
    }
)
FORMULA = "y ~ scale(x) * g + np.log(x) + dose + C(t > 2) + poly(t, 2)"


@pytest.fixture(scope="module")
def fitted():
    return pickle.loads(pickle.dumps(as_batch(Data.from_formula(FORMULA, FRAME, offset="t"))))


def test_frames_go_through_the_training_transforms(fitted):
    part = FRAME.iloc[[4, 1], :0:-1].astype({"dose": int, "g": "category"})
    for new in (part, pl.DataFrame(part.to_dict("list")), part.to_dict("list")):
        rows = new_rows(fitted, new)
        assert_allclose(rows.X, fitted.X[:, [4, 1]])
        assert_array_equal(rows.offset, [[4, 1]])
        assert_array_equal(rows.y, [[-1, -1]])
    assert_allclose(new_rows(fitted, FRAME.iloc[3]).X, fitted.X[:, [3]])
    assert_allclose(new_rows(fitted, Data.from_formula(FORMULA, FRAME[2:], offset="t")).X, fitted.X[:, 2:])


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (FRAME.assign(g="z"), "new level in row 0: 'z'"),
        (FRAME.assign(g=1), "new level"),
        (FRAME.assign(dose=3), "new level"),
        (FRAME.assign(g=None), "'g' is missing"),
        (FRAME.assign(x="1,5"), "numbers read as text"),
        (FRAME.assign(x=0.0), r"log\(x\)' is infinite"),
        (FRAME.drop(columns="x"), "no column 'x'"),
        (np.ones((2, 3)), "must have shape"),
        (np.ones((2, 11)), "has an offset.*column 't'"),
    ],
)
def test_faults_in_new_rows(fitted, new, message):
    with pytest.raises(ValueError, match=message):
        new_rows(fitted, new)


def test_a_fit_on_arrays_matches_by_name():
    fitted = as_batch(Data(FRAME[["x", "t"]], FRAME.y, weights=FRAME.x))
    for new in (FRAME.iloc[:, ::-1], fitted.X[0], Data(FRAME[["t", "x"]], FRAME.y)):
        rows = new_rows(fitted, new)
        assert_array_equal(rows.X, fitted.X)
        assert rows.weights is None and rows.names == ("x", "t")
    assert new_rows(fitted, [1.0, 2.0]).X.shape == (1, 1, 2)


def test_a_long_frame_is_laid_out_on_the_training_labels():
    frame = datasets.travel()
    options = {"unit": "individual", "within": "mode", "levels": ["car", "air", "train", "bus"]}
    fitted = as_batch(Data.from_formula("choice ~ center(wait)", frame, **options))
    rows = new_rows(fitted, frame.iloc[[5, 4]].drop(columns="choice"))
    assert_array_equal(rows.available, [[[0, 1, 1, 0]]])
    assert_allclose(rows.X[0, 0, 1:3], fitted.X[0, 1, 1:3])
    with pytest.raises(ValueError, match="new level.*'boat'"):
        new_rows(fitted, frame[:1].assign(mode="boat"))


def test_stacked_formulas_predict_only_when_their_transforms_agree():
    def stacked(formula):
        return Batch.stack([Data.from_formula(formula, part) for part in (FRAME[:3], FRAME[2:])])

    batch = stacked("y ~ x + g")
    assert batch._formula.intercept == 0 and len(batch[1]._formula.frame) == 4
    assert_array_equal(new_rows(batch, FRAME[:3]).X[0], batch[0].X)
    with pytest.raises(ValueError, match="different transforms"):
        new_rows(stacked("y ~ center(x)"), FRAME)
