"""Each experiment's quick form, judged by the tables that it prints."""

import importlib
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from experiments import litters
from jaxprobit.datasets import three_modes

pytestmark = pytest.mark.filterwarnings("error::jaxprobit.FitWarning")


@pytest.fixture
def quick(tmp_path, capsys):
    def run(name, *options):
        module = importlib.import_module(f"experiments.{name}")
        report = module.main(["--quick", "--output", str(tmp_path / "out"), *map(str, options)])
        assert report.figures and all(plt.imread(path).std() > 0 for path in report.figures)
        assert len(list(report.output.glob("*.csv"))) == len(report.tables)
        return SimpleNamespace(**report.tables, simulated="SIMULATED DATA" in capsys.readouterr().out)

    return run


def near(values, expected, errors):
    return np.all(np.abs(np.asarray(values) - np.asarray(expected)) < 4 * np.asarray(errors))


def test_logistic_t_derives_the_published_constants(quick):
    slope, sd_ratio, nearest, same_kurtosis = quick("logistic_t").constants["ours", "value"]
    # The method behind the published .634 is unknown, so it need only be as near as our two are.
    assert abs(slope - 0.634) < abs(slope - sd_ratio)
    assert sd_ratio == pytest.approx(2 / np.pi)
    assert (round(nearest, 1), round(same_kurtosis, 9)) == (7.3, 9)


def test_finney_densities_approach_quadrature(quick):
    found = quick("finney")
    assert (np.diff(found.distances["distance"].to_numpy().reshape(2, 3)) < 0).all()
    slopes = found.moments.iloc[1:]
    # From importance sampling, with its own errors.
    assert near(slopes["quadrature", "mean"], [2.3455, 1.6368], [0.0012, 0.0008])
    assert near(slopes["sampled", "mean"], slopes["quadrature", "mean"], slopes["sampled", "mcse"])
    assert (slopes["quadrature", "skewness"] > 0).all()
    np.testing.assert_allclose(slopes["mle", "estimate"], [2.1181, 1.4764], atol=1e-4)


def test_election_has_a_posterior_where_the_mle_is_infinite(quick):
    found = quick("election")
    assert found.simulated
    estimates = found.mle["ours", "estimate"]
    assert estimates.index[~np.isfinite(estimates)].tolist() == ["beta[se]"]
    southeast = found.unknown_df["ours"].loc["beta[se]"]
    assert southeast["mean"] > 4 * southeast["nse"] and southeast["sd"] < 1
    assert found.df["ours", "probability"].sum() == pytest.approx(1)
    regions = ["beta[mw]", "beta[we]"]
    assert (found.hierarchical["ours", "sd"][regions] < found.mle["ours", "se"][regions]).all()


def test_trivariate_reads_a_table_and_matches_importance_sampling(quick, tmp_path):
    three_modes().to_csv(tmp_path / "trips.csv", index=False)
    found = quick("trivariate", "--data", tmp_path / "trips.csv")
    ours = found.estimates["ours"]
    assert not found.simulated
    assert near(ours["mean"], [-0.24837, 0.14013], np.hypot(ours["mcse"], ours["sd"] / 170_096**0.5))
    rho = ours.iloc[1]
    assert rho["skewness"] < 0 and rho["mean"] < rho["estimate"]


def test_holmes_held_mixes_better_than_albert_chib_on_the_same_posterior(quick):
    found = quick("holmes_held")
    means = found.means["ours"]
    plain, joint = means.loc["albert-chib"], means.loc["holmes-held"]
    np.testing.assert_allclose(plain["mle"], [-0.5119719, 3.2372680], atol=1e-4)  # R's glm
    assert near(plain["mean"], joint["mean"], np.hypot(plain["mcse"], joint["mcse"]))
    ess = found.efficiency["ESS a sweep", "ours"]
    assert (ess["albert-chib"] < ess["holmes-held"]).all()


def test_turnout_recovers_the_table_that_it_simulates_from(quick):
    found = quick("turnout")
    mle, probit = found.mle, found.probit["ours"]
    assert found.simulated
    assert near(mle["ours", "estimate"], mle["published", "estimate"], mle["ours", "se"])
    assert (probit["lower"] < mle["ours", "estimate"]).all() and (
        mle["ours", "estimate"] < probit["upper"]
    ).all()


def test_insects_fit_the_counts_and_reject_equal_settings(quick):
    found = quick("insects")
    tests = found.hypotheses["ours"]
    assert tests["df"].tolist() == [15, 5, 10, 5, 5]
    assert tests.loc["Settings are alike", "p_value"] < 1e-6
    fitted, observed = (found.shares.xs(source, level="source") for source in ("ours", "published"))
    # The model is saturated, so the shares agree well within their binomial errors.
    errors = np.sqrt(observed * (1 - observed) / np.array([[381], [377], [558]]))
    assert ((fitted - observed).abs() < errors).all(axis=None)


def test_litters_recover_the_tables_that_they_are_simulated_from(quick):
    found = quick("litters")
    assert found.simulated
    for table in (found.coefficients, found.correlations):
        sd = (table["ours", "upper"] - table["ours", "lower"]) / (2 * stats.norm.ppf(0.975))
        assert near(table["ours", "mean"], table["published", "mean"], sd)
    assert found.correlations.index.tolist() == [f"corr[{name}]" for name in litters.TABLE_2.index]
    dose = found.sensitivity.loc["ours", "dose 50"]
    assert 0 < dose["N(0, 4) prior"] < dose["patterned"]


def test_small_samples_count_separation_and_resume(quick, tmp_path):
    found = quick("small_samples", "--checkpoint", tmp_path / "saved")
    status = found.binary_status.loc[20]
    assert status.loc["mle", "separated"] == status.loc["flat", "improper"] > 0
    assert status.loc["jeffreys", "ok"] == 1
    assert found.binary_common["", "used"].nunique() == 1
    bias = found.binary_common["bias"].loc["beta[x1]", 20]
    assert bias.loc["mle", "value"] > 3 * bias.loc["mle", "mcse"]
    assert abs(bias.loc["jeffreys", "value"]) < bias.loc["mle", "value"]
    assert list((tmp_path / "saved" / "binary").glob("*.npz"))
    pd.testing.assert_frame_equal(
        quick("small_samples", "--checkpoint", tmp_path / "saved").binary, found.binary
    )
