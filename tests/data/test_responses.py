import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxprobit import datasets
from jaxprobit._data import (
    Data,
    as_batch,
    binary_response,
    choice_response,
    ordered_response,
    outcome_response,
)

X = np.arange(4.0)[:, None]
BY_ALTERNATIVE = np.arange(12.0).reshape(4, 3, 1)


def batch(y, X=X, **options):
    return as_batch(Data(X, y, **options))


def trips(frame, **options):
    return as_batch(Data.from_formula("choice ~ wait", frame, unit="individual", within="mode", **options))


@pytest.mark.parametrize(
    ("y", "success"),
    [
        ([False, True, True, False], True),
        ([0.0, 1.0, 1.0, 0.0], 1),
        ([1, 2, 2, 1], 2),
        ([-1, 1, 1, -1], 1),
        (["no", "yes", "yes", "no"], "yes"),
        (np.array(["no", "yes", "yes", "no"]), "yes"),
        (pd.Categorical(["well", "ill", "ill", "well"], categories=["well", "ill"]), "ill"),
        (pd.array([0, 1, 1, 0], dtype="Int64"), 1),
        ([[0], [1], [1], [0]], 1),
    ],
)
def test_binary_codings_agree(y, success):
    codes, levels = binary_response(batch(y))
    assert_array_equal(codes, [[0, 1, 1, 0]])
    assert repr(levels[1]) == repr(success)


@pytest.mark.parametrize("value", [0, 1.0, True, False])
def test_a_constant_binary_response_has_both_levels(value):
    codes, levels = binary_response(batch([value] * 4))
    assert levels == (0, 1) and (codes == value).all()


def test_declared_levels_may_be_empty():
    codes, levels = ordered_response(batch([1, 2, 4, 5], levels=range(1, 6)))
    assert levels == (1, 2, 3, 4, 5)
    assert_array_equal(codes, [[0, 1, 3, 4]])


@pytest.mark.parametrize(
    ("read", "data", "message"),
    [
        (binary_response, batch([0, 1, 9, 1]), "has 3: 0, 1, 9"),
        (binary_response, batch(["yes"] * 4), "only one level"),
        (binary_response, batch(np.eye(4)), "Multivariate"),
        (binary_response, batch([[0], [np.nan], [1], [0]]), "missing in row 1"),
        (ordered_response, batch(["low", "medium", "high", "low"]), "order is unknown"),
        (ordered_response, batch(pd.Categorical(["low", "medium", "high", "low"])), "order is unknown"),
        (choice_response, batch(list("abab"), BY_ALTERNATIVE), "3 alternatives.*2 levels"),
        (choice_response, batch([0, 1, 2, 0], available=1 - np.eye(4, 3)), "not available in row 0"),
        (choice_response, batch(np.arange(12).reshape(4, 3)), "weights"),
        (choice_response, batch([["chosen", "other"], ["other", "chosen"]] * 2), "Which of"),
        (lambda b: outcome_response(b, True), batch([0, 1, 0, 1]), r"shape \(n, p\)"),
        (lambda b: outcome_response(b, True), batch([["lo", "mid"], ["hi", "lo"]] * 2), "order is unknown"),
    ],
)
def test_a_response_that_the_model_cannot_read(read, data, message):
    with pytest.raises(ValueError, match=message):
        read(data)


def test_a_design_awaiting_simulation():
    blank = np.full(4, np.nan)
    assert binary_response(batch(blank, missing="keep"))[1] == (0, 1)
    assert ordered_response(batch(blank, missing="keep", levels=list("cba")))[1] == tuple("cba")
    assert choice_response(batch(blank, BY_ALTERNATIVE, missing="keep"))[1] == (0, 1, 2)
    assert (choice_response(batch(np.full((4, 3), np.nan), BY_ALTERNATIVE))[0] == -1).all()
    assert outcome_response(batch(np.full((4, 2), np.nan)), False)[2] == ((0, 1), (0, 1))


def test_integers_index_alternatives_that_may_never_be_chosen():
    modes = ["car", "bus", "air"]
    for options, alternatives in [({}, [0, 1, 2]), ({"within": modes}, modes), ({"levels": modes}, modes)]:
        chosen, found, available = choice_response(batch([0, 2, 2, 0], BY_ALTERNATIVE, **options))
        assert_array_equal(chosen, [[0, 2, 2, 0]])
        assert list(found) == alternatives and available.shape == (1, 4, 3)


def test_levels_reorder_labelled_alternatives():
    data = batch(list("aabc"), BY_ALTERNATIVE, within=list("abc"), levels=list("cab"))
    assert_array_equal(data.X[0], BY_ALTERNATIVE[:, [2, 0, 1]])
    assert_array_equal(choice_response(data)[0], [[1, 1, 2, 0]])


def test_unavailable_cells_may_hold_anything():
    available = ~np.eye(4, 3, dtype=bool)
    data = batch([1, 0, 0, 0], np.where(available[..., None], BY_ALTERNATIVE, np.nan), available=available)
    assert_array_equal(data.X[0], BY_ALTERNATIVE * available[..., None])


def test_outcomes_with_their_own_levels():
    y = pd.DataFrame({"a": [1, 2, 3, None], "b": [2, 3, 3, 2]})
    assert outcome_response(batch(y), True)[2] == ((1, 2, 3),) * 2
    codes, outcomes, levels = outcome_response(batch(y.to_numpy()), False)
    assert (outcomes, levels) == ((0, 1), ((1, 2, 3), (2, 3)))
    assert_array_equal(codes[0].T, [[0, 1, 2, -1], [0, 1, 1, 0]])
    declared = batch(y, levels={"a": [3, 2, 1], "b": [1, 2, 3, 4]})
    assert_array_equal(outcome_response(declared, False)[0][0].T, [[2, 1, 0, -1], [1, 2, 2, 1]])
    with pytest.raises(ValueError, match="shared_cutpoints=False"):
        outcome_response(declared, True)


def test_a_constant_outcome_beside_ordered_ones_needs_its_levels():
    with pytest.raises(ValueError, match="Outcome 1 has only one level"):
        outcome_response(batch([[1, 2], [2, 2], [3, 2], [1, 2]]), False)


def test_a_long_table_in_any_order():
    frame = datasets.travel()
    order = ["car", "air", "train", "bus"]
    data = trips(frame.sample(frac=1, random_state=0), levels=order, offset="gcost", weights="size")
    chosen, alternatives, available = choice_response(data)
    assert list(alternatives) == order and available.all()
    assert list(np.take(order, chosen[0])) == list(frame["mode"][frame.choice == "yes"])
    wide = frame.pivot(index="individual", columns="mode")
    assert_array_equal(data.X[0, ..., 1], wide["wait"][order])
    assert_array_equal(data.offset[0], wide["gcost"][order])
    assert_array_equal(data.weights[0], wide["size"]["car"])


def test_an_absent_row_is_unavailable():
    data = trips(datasets.travel().iloc[1:8])
    assert_array_equal(choice_response(data)[2][0], [[0, 1, 1, 1], [1, 1, 1, 1]])
    assert data.y[0, 0, 0] == -1 and not data.X[0, 0, 0].any()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: pd.concat([f, f[2:3]]), {}, "Unit 1 has duplicate rows for mode = 'bus'"),
        (lambda f: f, {"weights": "wait"}, "vary within unit 1"),
        (lambda f: f, {"levels": ["car", "air"]}, "must list exactly"),
        (lambda f: f.drop(index=7), {}, "unit 2 has 0 marked"),
        (lambda f: f.assign(choice=f.choice.mask(f.index == 0, "yes")), {}, "unit 1 has 2 marked"),
        (lambda f: f.assign(choice=f.choice.mask(f.index == 4)), {}, "missing.*unit 2"),
        (lambda f: f.assign(mode=f["mode"].mask(f.index == 0, "Air")), {}, "'Air', 'air'"),
        (
            lambda f: f.assign(individual=f.individual.mask(f.index == 3)),
            {},
            "'individual' is missing in row 3",
        ),
    ],
)
def test_faults_in_a_long_table(change, options, message):
    with pytest.raises(ValueError, match=message):
        choice_response(trips(change(datasets.travel()[:8]), **options))


def test_levels_that_could_be_either_the_response_or_the_within_labels():
    frame = pd.DataFrame({"id": [1, 1, 1, 2, 2, 2], "t": [0, 1, 2] * 2})
    options = {"unit": "id", "within": "t", "levels": [2, 0, 1]}
    choice = Data.from_formula("y ~ t", frame.assign(y=[0, 1, 0, 1, 0, 0]), **options)
    ratings = Data.from_formula("y ~ t", frame.assign(y=[0, 1, 2, 1, 1, 0]), **options)
    assert (choice.within, choice.levels) == ((2, 0, 1), (0, 1))
    assert (ratings.within, ratings.levels) == ((0, 1, 2), (2, 0, 1))


def test_a_placeholder_in_an_unavailable_cell_is_no_level():
    y = np.array([[0, 1], [1, 99], [0, 0], [99, 1]])
    data = batch(y, available=y != 99)
    assert data.levels == (0, 1)
    assert_array_equal(data.y[0], np.where(y == 99, -1, y))
