import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxprobit as jp

FINNEY = jp.Data.from_formula("y ~ volume + rate", jp.datasets.finney())
HOUSING = jp.Data.from_formula(
    "sat ~ infl + type + cont", jp.datasets.housing(), levels=["Low", "Medium", "High"], weights="freq"
)
WHEEZE = jp.Data.from_formula("resp ~ age * smoke", jp.datasets.wheeze(), unit="id", within="age")


def slow_fit(log_likelihood, start):
    """The obvious way: a general optimiser, and second differences."""
    scale = abs(log_likelihood(start))  # so that the first step stays where the likelihood is defined
    best = optimize.minimize(
        lambda p: -log_likelihood(p) / scale, start, method="BFGS", jac="3-point", options={"gtol": 1e-12}
    ).x
    steps = 1e-4 * np.eye(len(best))
    hessian = [
        [sum(s * t * log_likelihood(best + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    return best, np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / -4e-8)))


def test_finney_agrees_with_r():
    estimate = jp.mle(jp.Binary(), FINNEY)
    assert estimate.status == "ok" and estimate.log_likelihood == pytest.approx(-15.0066, abs=5e-5)
    np.testing.assert_allclose(estimate["beta"], [-5.1945, 2.1181, 1.4764], atol=1e-4)
    np.testing.assert_allclose(
        jp.mle(jp.Binary(), FINNEY, penalty="jeffreys")["beta"], [-4.4961, 1.8187, 1.2793], atol=1e-4
    )


@pytest.mark.parametrize(
    ("link", "law"), [("probit", stats.norm), ("logit", stats.logistic), (jp.StudentT(3.5), stats.t(3.5))]
)
def test_binary_links_with_weights_and_offsets(link, law):
    weights, offset = 0.5 + np.arange(39) % 3, np.sin(np.arange(39))
    estimate = jp.mle(jp.Binary(link), jp.Data(FINNEY.X, FINNEY.y, weights=weights, offset=offset))
    best, errors = slow_fit(
        lambda b: weights @ law.logcdf((2 * FINNEY.y - 1) * (FINNEY.X @ b + offset)), np.zeros(3)
    )
    np.testing.assert_allclose(estimate["beta"], best, rtol=1e-6)
    np.testing.assert_allclose(estimate.se["beta"], errors, rtol=1e-4)


def test_an_outlier_40_sd_out_is_not_clipped():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=300), 40)
    y = np.append(x[:300] + rng.normal(size=300) > 0, False)
    best, _ = slow_fit(lambda b: special.log_ndtr((2 * y - 1) * x * b).sum(), [1.0])
    np.testing.assert_allclose(jp.mle(jp.Binary(), jp.Data(x[:, None], y))["beta"], best, rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-7, 1, 1e7])
def test_a_separated_dummy_is_named_and_the_rest_estimated(scale):
    dummy = np.zeros(39, bool)
    dummy[np.flatnonzero(FINNEY.y)[-6:]] = True
    data = jp.Data(
        np.column_stack([FINNEY.X[:, :2], scale * dummy]), FINNEY.y, names=["one", "volume", "dummy"]
    )
    with pytest.warns(jp.FitWarning, match=r"beta\[dummy\]"):
        estimate = jp.mle(jp.Binary(), data)
    best, errors = slow_fit(
        lambda b: special.log_ndtr((2 * FINNEY.y - 1) * (FINNEY.X[:, :2] @ b))[~dummy].sum(), np.zeros(2)
    )
    assert estimate.status == "separated"
    np.testing.assert_allclose(estimate["beta"], [*best, np.inf], rtol=1e-6)
    np.testing.assert_allclose(estimate.se["beta"], [*errors, np.nan], rtol=1e-4)
    finite = jp.mle(jp.Binary(), data, penalty="jeffreys")
    assert finite.status == "ok" and np.isfinite(finite.se["beta"]).all()


def test_a_batch_reports_each_dataset_on_its_own():
    repeated = FINNEY.X[:, [0, 1, 1]]
    batch = jp.Batch([FINNEY.X, FINNEY.X, repeated], [FINNEY.y, np.ones(39), FINNEY.y])
    with pytest.warns(jp.FitWarning) as caught:
        estimate = jp.mle(jp.Binary(), batch)
    assert len(caught) == 1 and estimate.status.tolist() == ["ok", "separated", "failed"]
    np.testing.assert_allclose(estimate["beta"][0], jp.mle(jp.Binary(), FINNEY)["beta"], rtol=1e-9)
    with pytest.raises(ValueError, match=r"beta\[x1\], beta\[x2\] are collinear"):
        jp.mle(jp.Binary(), batch[2])


def housing_log_likelihood(p, law):
    edges, predictor = np.array([-np.inf, *p[6:], np.inf]), HOUSING.X[:, 1:] @ p[:6]
    return HOUSING.weights @ np.log(
        law.cdf(edges[HOUSING.y + 1] - predictor) - law.cdf(edges[HOUSING.y] - predictor)
    )


def test_housing_agrees_with_polr():
    estimate = jp.mle(jp.Ordinal(), HOUSING)
    polr = np.array([-0.78291, -0.43649, 0.12966, -0.31664, 0.34754, -0.22238, -0.95759, -0.23104])
    # polr stops short of the maximum in its fifth decimal; test_ordinal_links checks the sixth.
    np.testing.assert_allclose(estimate.summary()["estimate"], polr, atol=5e-5)
    assert 0 < estimate.log_likelihood - housing_log_likelihood(polr, stats.norm) < 1e-6


@pytest.mark.parametrize(
    ("link", "law"), [("probit", stats.norm), ("logit", stats.logistic), (jp.StudentT(4), stats.t(4))]
)
def test_ordinal_links(link, law):
    summary = jp.mle(jp.Ordinal(link), HOUSING).summary()
    best, errors = slow_fit(lambda p: housing_log_likelihood(p, law), summary["estimate"].round(1))
    np.testing.assert_allclose(summary["estimate"], best, atol=1e-6)
    np.testing.assert_allclose(summary["se"], errors, rtol=1e-3)


def test_empty_ordinal_levels():
    def fit(levels):
        return jp.mle(
            jp.Ordinal(), jp.Data(HOUSING.X[:, 1:], HOUSING.y, weights=HOUSING.weights, levels=levels)
        )

    expected = jp.mle(jp.Ordinal(), HOUSING)
    low, high = expected["cutpoints"].values
    middle = fit([0, 0.5, 1, 2])
    np.testing.assert_allclose(middle["cutpoints"], [low, low, high], atol=1e-8)
    with pytest.warns(jp.FitWarning, match="separated"):
        top = fit([0, 1, 2, 3])
    np.testing.assert_allclose(top["cutpoints"], [low, high, np.inf], atol=1e-8)
    for estimate in (middle, top):
        np.testing.assert_allclose(estimate.se["beta"], expected.se["beta"], rtol=1e-6)


def test_wheeze_agrees_with_the_published_multivariate_probit():
    estimate = jp.mle(jp.Multivariate(), WHEEZE)
    assert estimate.status == "ok" and estimate.log_likelihood == pytest.approx(-794.738, abs=0.02)
    np.testing.assert_allclose(estimate["beta"], [-1.1218, -0.0782, 0.1586, 0.0373], atol=3e-4)
    correlations = estimate["corr"].values[np.triu_indices(4, 1)]
    np.testing.assert_allclose(correlations, [0.5847, 0.5236, 0.5794, 0.6873, 0.5585, 0.6308], atol=1e-3)


def test_the_independence_fit_has_sandwich_errors():
    estimate = jp.mle(jp.Multivariate("logit"), WHEEZE, independence=True)
    X, y = WHEEZE.X, WHEEZE.y
    p = special.expit(X @ estimate["beta"].values)
    scores = np.einsum("ij,ijk->ik", y - p, X)
    bread = np.linalg.inv(np.einsum("ij,ijk,ijl->kl", p * (1 - p), X, X))
    np.testing.assert_allclose(scores.sum(axis=0), 0, atol=1e-7)
    np.testing.assert_allclose(estimate.covariance, bread @ scores.T @ scores @ bread, rtol=1e-7)


def test_the_trivariate_probit_agrees_with_exact_integration():
    data = jp.Data.from_formula("chosen ~ 0 + time", jp.datasets.three_modes(), unit="person", within="mode")
    nodes, weights = special.roots_hermitenorm(80)

    def log_likelihood(p):
        cov, total = np.array([[1, np.tanh(p[1]), 0], [np.tanh(p[1]), 1, 0], [0, 0, 1]]), 0
        for times, chosen in zip(data.X[..., 0], data.y.argmax(axis=1), strict=True):
            contrast = np.eye(3)[chosen] - np.delete(np.eye(3), chosen, axis=0)
            spread = contrast @ cov @ contrast.T
            sd = np.sqrt(np.diag(spread))
            (a, b), rho = contrast @ times * p[0] / sd, spread[0, 1] / sd.prod()
            shared = np.sqrt(rho) * nodes
            total += np.log(
                weights
                @ (
                    special.ndtr((a + shared) / np.sqrt(1 - rho))
                    * special.ndtr((b + shared) / np.sqrt(1 - rho))
                )
                / weights.sum()
            )
        return total

    summary = jp.mle(jp.Multinomial(cov=jp.Pattern([[1, "r", 0], ["r", 1, 0], [0, 0, 1]])), data).summary()
    best, errors = slow_fit(log_likelihood, [-0.2, 0.3])
    rho = np.tanh(best[1])
    np.testing.assert_allclose(summary["estimate"], [best[0], rho], atol=1e-3)
    np.testing.assert_allclose(summary["se"], errors * [1, 1 - rho**2], rtol=1e-2)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (jp.Binary(), {"penalty": "ridge"}, "penalty must be"),
        (jp.Ordinal(), {"penalty": "jeffreys"}, "for Binary"),
        (jp.Binary(), {"independence": True}, "for Multivariate"),
        (jp.Binary(jp.StudentT([4, 8])), {}, "one df"),
    ],
)
def test_bad_options_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        jp.mle(model, FINNEY, **options)
