import matplotlib
import numpy as np
import pytest

import jaxprobit as jp

matplotlib.use("Agg")
import matplotlib.pyplot as plt

DATA = jp.Data.from_formula("y ~ volume + rate", jp.datasets.finney())


@pytest.fixture(scope="module")
def post():
    return jp.sample(jp.Binary(prior=jp.Normal(0, sd=10)), DATA, seed=0, chains=2, draws=2000)


@pytest.fixture(scope="module")
def estimate():
    return jp.mle(jp.Binary(), DATA)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_fitted_curve_is_the_prediction(estimate):
    figure, ax = plt.subplots()
    assert jp.plots.fitted_curve(estimate, "volume", at={"rate": 1.5}, ax=ax) is figure
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, jp.predict(estimate, {"volume": x, "rate": np.full(len(x), 1.5)}))


def test_a_posterior_curve_has_a_band(post):
    (ax,) = jp.plots.fitted_curve(post, "rate").axes
    assert (len(ax.lines), len(ax.collections), ax.get_xlabel()) == (1, 1, "rate")


@pytest.mark.parametrize("latent", [False, True])
def test_the_default_residuals_include_finneys_outliers(post, latent):
    (ax,) = jp.plots.residual_densities(post, latent=latent).axes
    assert {"3", "17"} <= {label.get_text() for label in ax.get_xticklabels()}


def test_both_curves_of_the_comparison_are_densities(post, estimate):
    (ax,) = jp.plots.normal_approximation(post, estimate, "volume").axes
    areas = [np.trapezoid(line.get_ydata(), line.get_xdata()) for line in ax.lines]
    assert areas == pytest.approx([1, 1], abs=0.002)


def test_bad_requests_open_no_figure(post):
    with pytest.raises(ValueError, match="from 0 to 38"):
        jp.plots.residual_densities(post, [39])
    with pytest.raises(ValueError, match="dataset="):
        jp.plots.fitted_curve(post, "rate", dataset=1)
    with pytest.raises(TypeError, match="mle"):
        jp.plots.normal_approximation(post, post, "rate")
    assert not plt.get_fignums()
