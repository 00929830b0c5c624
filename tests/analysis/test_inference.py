import numpy as np
import pandas as pd
import pytest
from scipy import signal, special, stats

import jaxprobit as jp

WIDE = jp.Normal(0, sd=10)
NAMES = ["a", "a:b", "I(x ** 2)", "type[T.low cost]"]


@pytest.fixture(scope="module")
def awkward(given):
    rng = np.random.default_rng(0)
    data = jp.Data(rng.normal(size=(20, 4)), np.arange(20) % 2, names=NAMES)
    return given(jp.Binary(link="logit"), data, beta=rng.normal(size=(500, 4)) @ rng.normal(size=(4, 4)) + 1)


@pytest.mark.parametrize(
    ("contrast", "weights", "constant"),
    [
        ("a = a:b", [1, -1, 0, 0], 0),
        ("2*I(x ** 2) - type[T.low cost]/4 > 1e-1", [0, 0, 2, -0.25], -0.1),
        ("-(beta[a] + `a:b`) * 3", [-3, -3, 0, 0], 0),
        ({"a": 1, "beta[a:b]": -2}, [1, -2, 0, 0], 0),
        (pd.Series({"a:b": 1, "a": 2}), [2, 1, 0, 0], 0),
        (np.array([[0, 1, 1, 0]]), [0, 1, 1, 0], 0),
    ],
)
def test_every_way_of_writing_a_contrast(awkward, contrast, weights, constant):
    values = awkward["beta"].values[0] @ weights + constant
    found = jp.hypothesis(awkward, contrast, level=0.9)
    expected = [values.mean(), values.std(ddof=1), *np.quantile(values, [0.05, 0.95]), (values > 0).mean()]
    np.testing.assert_allclose(found.table.iloc[0], expected)
    assert found.t_squared == pytest.approx(values.mean() ** 2 / values.var(ddof=1))


@pytest.mark.parametrize(
    "contrast",
    ["b > 0", "a * a:b", "a / 0", "0 < a < 1", "a - a", "print(a)", "", "_99", [1, 2], [], {"b": 1}],
)
def test_unreadable_contrasts_are_refused(awkward, contrast):
    with pytest.raises(ValueError, match="contrast|no parameter"):
        jp.hypothesis(awkward, contrast)


def test_the_joint_test_uses_the_posterior_covariance_and_ignores_implied_contrasts(awkward):
    found = jp.hypothesis(awkward, ["a < 0", "a:b = 0", "a = a:b"])
    draws = awkward["beta"].values[0, :, :2]
    expected = draws.mean(axis=0) @ np.linalg.solve(np.cov(draws.T), draws.mean(axis=0))
    assert (found.t_squared, found.df, found.p_value) == pytest.approx((expected, 2, np.exp(-expected / 2)))
    assert found.table["probability"].iloc[0] == (draws[:, 0] < 0).mean()
    assert "Joint test on 2 df" in repr(found)


def test_wald_tests_and_odds_ratios_of_an_estimate(logit_mle):
    row = logit_mle.summary().loc["beta[rate]"]
    two_sided = 2 * stats.norm.sf(row["estimate"] / row["se"])
    found = jp.hypothesis(logit_mle, ["rate = 0", "rate > 0", "rate < 0"])
    np.testing.assert_allclose(found.table["p_value"], [two_sided, two_sided / 2, 1 - two_sided / 2])
    assert found.p_value == pytest.approx(two_sided)
    odds = jp.odds_ratios(logit_mle).loc["beta[rate]"]
    assert (odds["odds_lower"], odds["p_value"]) == pytest.approx((np.exp(row["lower"]), two_sided))


def test_odds_ratios_are_for_logit_fits(awkward, probit):
    table, beta = jp.odds_ratios(awkward), awkward["beta"].values[0]
    np.testing.assert_allclose(table["odds_ratio"], np.exp(beta.mean(axis=0)))
    np.testing.assert_allclose(table["probability_negative"], (beta < 0).mean(axis=0))
    with pytest.raises(ValueError, match="link='logit'"):
        jp.odds_ratios(probit)


def test_batches_grow_until_they_are_uncorrelated_or_are_flagged(given):
    noise = np.random.default_rng(1).normal(size=(2, 40_000))
    beta = np.column_stack([signal.lfilter([1], [1, -0.8], noise[0]), noise[1].cumsum()])
    table = jp.batch_means(given(jp.Binary(), jp.Data(np.eye(2), [0, 1]), beta=beta))
    mixed = table.iloc[0]
    assert list(table["understated"]) == [False, True]
    assert mixed["lag_one"] == pytest.approx(0.8, abs=4 * 0.6 / 200)
    # The rule leaves a correlation of up to 0.05, and so a bias of up to 5%.
    noise = 4 * np.sqrt(mixed["batch_size"] / 80_000)
    assert mixed["nse"] == pytest.approx(1 / 0.2 / 200, rel=0.05 + noise)


def on_a_grid(log_density, first, second, size=4000):
    """A two-parameter posterior's mass on a grid, and independent draws from it."""
    points = np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1)
    logs = np.stack([log_density(line) for line in points])
    mass = np.exp(logs - special.logsumexp(logs))
    draws = np.random.default_rng(2).choice(points.reshape(-1, 2), size, p=mass.ravel())
    return mass, draws


@pytest.mark.parametrize("case", ["rare", "separated"])
def test_a_coefficients_density_matches_quadrature(given, case):
    if case == "rare":
        x, y, counts = (
            np.array([-1.0, 0, 1, 0, 1]),
            np.array([0, 0, 0, 1, 1]),
            np.array([1500, 2000, 1500, 1, 2]),
        )
        first, second = np.linspace(-8, -2.5, 300), np.linspace(-1.5, 4.5, 300)
    else:
        x, y, counts = np.array([-2.0, -1, 1, 2]), np.array([0, 0, 1, 1]), np.full(4, 5)
        first, second = np.linspace(-40, 40, 400), np.linspace(-2, 50, 400)
    X = np.column_stack([np.ones(len(x)), x])
    mass, draws = on_a_grid(
        lambda beta: special.log_ndtr((2 * y - 1) * (beta @ X.T)) @ counts - (beta**2).sum(axis=1) / 200,
        first,
        second,
    )
    post = given(jp.Binary(prior=WIDE), jp.Data(X, y, weights=counts, names=["one", "x"]), beta=draws)
    found = jp.density(post, "x", grid=second).values * (second[1] - second[0])
    assert np.abs(found - mass.sum(axis=0)).sum() / 2 < 0.02  # Total variation, from 1,000 conditionals.


def test_a_density_moves_the_cutpoints_with_an_uncentred_covariate(given):
    x, y, counts = np.array([2000.0, 2000, 2001, 2001]), np.array([0, 1, 0, 1]), np.array([12, 6, 5, 13])
    slopes = np.linspace(-1.5, 3.5, 300)
    mass, draws = on_a_grid(
        lambda p: special.log_ndtr((2 * y - 1) * (p[:, 1:] * (x - 2000) - p[:, :1])) @ counts,
        np.linspace(-1.5, 2.5, 300),
        slopes,
    )
    data, beta = jp.Data(x[:, None], y, weights=counts, names=["year"]), draws[:, 1:]
    post = given(jp.Ordinal(prior=jp.Flat()), data, beta=beta, cutpoints=draws[:, :1] + 2000 * beta)
    found = jp.density(post, "year", grid=slopes).values * (slopes[1] - slopes[0])
    assert np.abs(found - mass.sum(axis=0)).sum() / 2 < 0.02


def test_a_fitted_probabilitys_density_is_exact_with_one_coefficient(given):
    # With a standard normal prior, the probability is uniform and its posterior is a beta distribution.
    data = jp.Data(np.ones((2, 1)), [0, 1], weights=[5000, 3])
    law = stats.beta(4, 5001)
    draws = special.ndtri(law.rvs((500, 1), random_state=3))
    found = jp.density(given(jp.Binary(prior=jp.Normal(0, sd=1)), data, beta=draws), row=0)
    np.testing.assert_allclose(found, law.pdf(found["value"]), atol=0.005 * found.max().item())


def test_densities_agree_with_a_real_samplers_draws(probit):
    for found, draws in (
        (jp.density(probit, "volume"), probit["beta"].sel(coef="volume")),
        (jp.density(probit, row={"volume": 1.0, "rate": 2.0}), jp.predict(probit, [[1, 1, 2]])),
    ):
        assert found.integrate("value") == pytest.approx(1, abs=0.002)
        error = draws.std() * np.sqrt(1 / probit.summary()["ess_bulk"].min() + 1 / 1000)
        assert abs((found * found["value"]).integrate("value") - draws.mean()) < 4 * error


@pytest.mark.parametrize(
    ("link", "scale", "expected"),
    [("probit", 1, -24.884), ("logit", 1.8, -23.404), (jp.StudentT(8), 1.25, -24.369)],
)
def test_marginal_likelihoods_match_the_reference_values(given, finney, probit, link, scale, expected):
    # The draws only shape the proposal, so the probit's serve every link once rescaled.
    post = given(jp.Binary(link=link, prior=WIDE), finney, beta=scale * probit["beta"].values.reshape(-1, 3))
    found = jp.log_marginal_likelihood(post)
    assert found.mcse < 0.01
    assert float(found) == pytest.approx(expected, abs=4 * found.mcse + 0.002)


def test_the_marginal_likelihood_sums_over_a_grid_of_degrees_of_freedom(given, finney, probit):
    model = jp.Binary(link=jp.StudentT([4, 8, 16, 32]), prior=WIDE)
    post = given(model, finney, beta=1.4 * probit["beta"].values[0], df=np.full(2000, 8))
    found = jp.log_marginal_likelihood(post)
    # The t(8) value, with the prior and posterior probabilities of df = 8.
    assert float(found) == pytest.approx(-24.369 + np.log(0.25 / 0.23651), abs=4 * found.mcse + 0.004)


def test_the_ordinal_marginal_likelihood_is_the_prior_mean_of_the_likelihood(given):
    rng = np.random.default_rng(4)
    x, y = np.array([-1.0, 0, 1, 0.5, 2]), np.array([0, 1, 2, 1, 1])
    beta, cutpoints = rng.normal(size=(100_000, 1)), np.sort(rng.normal(size=(100_000, 2)))
    edges = np.pad(cutpoints, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    likelihood = (special.ndtr(edges[:, y + 1] - beta * x) - special.ndtr(edges[:, y] - beta * x)).prod(
        axis=1
    )
    model = jp.Ordinal(prior=jp.Normal(0, sd=1), cutpoint_prior=jp.Normal(0, sd=1))
    post = given(model, jp.Data(x[:, None], y), np.log(likelihood + 1e-300), beta=beta, cutpoints=cutpoints)
    found = jp.log_marginal_likelihood(post)
    error = np.hypot(found.mcse, stats.sem(likelihood) / likelihood.mean())
    assert float(found) == pytest.approx(np.log(likelihood.mean()), abs=4 * error)


def test_each_dataset_of_a_batch_has_its_own_marginal_likelihood_and_density(given):
    counts = np.array([[6, 2], [30, 70]])
    batch = jp.Batch(np.ones((1, 2, 1)), [[0, 1]], weights=counts, names=["one"])
    draws = special.ndtri(stats.beta.rvs(counts[:, 1] + 1, counts[:, 0] + 1, size=(300, 2), random_state=5))
    post = given(jp.Binary(prior=jp.Normal(0, sd=1)), batch, beta=draws[..., None])
    found = jp.log_marginal_likelihood(post)
    assert (np.abs(found.value - special.betaln(*(counts.T + 1))) < 4 * found.mcse).all()
    expected = stats.beta.pdf(0.6, counts[:, 1] + 1, counts[:, 0] + 1)
    np.testing.assert_allclose(jp.density(post, row=0, grid=[0.6])[:, 0], expected, rtol=0.005)
    assert jp.hypothesis(post, "one > 0").p_value.shape == (2,)
    with pytest.raises(TypeError, match="value"):
        float(found)


def test_an_improper_prior_has_no_marginal_likelihood(given, finney, probit):
    with pytest.raises(ValueError, match="proper"):
        jp.log_marginal_likelihood(given(jp.Binary(prior=jp.Flat()), finney, beta=probit["beta"].values[0]))
