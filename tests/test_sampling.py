import contextlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxprobit as jp

VAGUE = jp.Binary(prior=jp.Normal(0, sd=10))
FLAT = jp.Binary(prior=jp.Flat())
FINNEY = jp.Data.from_formula("y ~ volume + rate", jp.datasets.finney())


def like_finney(third_column, y=FINNEY.y, **options):
    """Data of Finney's shape, so that nothing compiles again."""
    return jp.Data(
        np.column_stack([FINNEY.X[:, :2], third_column]), y, names=["one", "volume", "extra"], **options
    )


def separated():
    dummy = np.zeros(39)
    dummy[np.flatnonzero(FINNEY.y)[:6]] = 1
    return like_finney(dummy)


def assert_means(post, expected, expected_error=0.0):
    summary = post.summary()
    assert post.status == "ok"
    assert (
        np.abs(summary["mean"].to_numpy() - expected) < 4 * np.hypot(summary["mcse"], expected_error)
    ).all()


def quadrature_means(data, sd, limits):
    grid = np.stack(np.meshgrid(*(np.linspace(*pair, 500) for pair in limits)), axis=-1).reshape(
        -1, len(limits)
    )
    log_posterior = -np.sum((grid / sd) ** 2, axis=1) / 2
    for x, y in zip(data.X, data.y, strict=True):
        log_posterior += special.log_ndtr((2 * y - 1) * grid @ x)
    return special.softmax(log_posterior) @ grid


@contextlib.contextmanager
def compilations():
    events = []

    def listen(name, seconds, **_):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.filterwarnings("ignore::jaxprobit.FitWarning")
@pytest.mark.parametrize(
    ("method", "data"), [("auto", FINNEY), ("albert-chib", FINNEY), ("auto", separated())]
)
def test_extending_and_thinning_continue_the_same_chains(method, data):
    def run(**options):
        return jp.sample(VAGUE, data, seed=3, method=method, **options)

    whole = run(draws=200)["beta"].values
    np.testing.assert_array_equal(run(draws=100).extend(100)["beta"], whole)
    np.testing.assert_array_equal(run(draws=30, thin=4).extend(20)["beta"], whole[:, 3::4])


def test_seeds():
    first, second = jp.sample(VAGUE, FINNEY), jp.sample(VAGUE, FINNEY)
    assert not np.array_equal(first["beta"], second["beta"])
    assert not np.array_equal(first["beta"][0], first["beta"][1])
    np.testing.assert_array_equal(jp.sample(VAGUE, FINNEY, seed=first.seed)["beta"], first["beta"])


def test_a_posterior_sent_to_another_process_can_still_be_extended():
    post = jp.sample(VAGUE, FINNEY, seed=0)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(post)).extend(10)["beta"], post.extend(10)["beta"]
    )


def test_new_data_priors_and_lengths_compile_nothing():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(600, 2)), rng.integers(2, size=600)
    with compilations() as first:
        jp.sample(jp.Binary(jp.StudentT(8), jp.Normal(0, sd=10)), jp.Data(X, y), seed=0)
    with compilations() as second:
        few_distinct_rows = jp.Data(np.sign(X), y[::-1], offset=np.full(600, 0.1))
        jp.sample(
            jp.Binary(jp.StudentT(4.5), jp.Normal([1, 2], sd=3)),
            few_distinct_rows,
            seed=1,
            draws=2345,
            thin=2,
        )
    assert first and not second


def test_weights_count_cases_and_offsets_shift_the_predictor():
    weights = 1 + np.arange(39) % 3
    written_out = jp.Data(np.repeat(FINNEY.X, weights, axis=0), np.repeat(FINNEY.y, weights))
    expected = jp.sample(FLAT, written_out, seed=0, draws=20_000).summary()
    weighted = jp.Data(FINNEY.X, FINNEY.y, weights=weights, offset=0.7 * FINNEY.X[:, 1])
    for method in ("auto", "albert-chib"):
        post = jp.sample(FLAT, weighted, seed=1, draws=20_000, method=method)
        assert_means(post, expected["mean"].to_numpy() - [0, 0.7, 0], expected["mcse"].to_numpy())


def test_the_default_prior_ignores_units_and_origins():
    post = jp.sample(jp.Binary(), FINNEY, seed=0, draws=20_000)
    moved = jp.sample(jp.Binary(), like_finney(1e7 + 1e4 * FINNEY.X[:, 2]), seed=0, draws=20_000)
    expected, actual = post.summary().iloc[1:], moved.summary().iloc[1:]
    assert (np.abs(actual["mean"].to_numpy() * [1, 1e4] - expected["mean"]) < 6 * expected["mcse"]).all()


def test_billions_of_counted_cases_agree_with_the_mle():
    data = jp.Data(FINNEY.X, FINNEY.y, weights=np.full(39, 1e8))
    assert_means(jp.sample(FLAT, data, seed=0), jp.mle(FLAT, data)["beta"].values)


def test_float32_keeps_its_accuracy_over_many_rows():
    rng = np.random.default_rng(0)
    age = rng.uniform(18, 90, 200_000)
    X = np.column_stack([np.ones_like(age), age, age**2])
    data = jp.Data(X, X @ [-2, 0.07, -0.0005] + rng.normal(size=len(age)) > 0)
    post, estimate = jp.sample(FLAT, data, seed=0, progress=False), jp.mle(FLAT, data)
    assert_means(post, estimate["beta"].values)
    assert post.summary()["ess_bulk"].min() > 2000
    np.testing.assert_allclose(post.summary()["sd"], estimate.se["beta"], rtol=4 / np.sqrt(2 * 2000))


@pytest.mark.parametrize("y", [np.arange(39) > 15, np.ones(39)], ids=["separated", "all successes"])
def test_a_proper_prior_samples_well_without_a_finite_mle(y):
    data = jp.Data(np.column_stack([np.ones(39), np.linspace(-2, 2, 39)]), y)
    post = jp.sample(VAGUE, data, seed=0, draws=5000)
    assert_means(post, quadrature_means(data, 10, [(-20, 50), (-30, 50)]))
    assert post.summary()["ess_bulk"].min() > 2000


@pytest.mark.parametrize("rows", [1000, 100])
def test_two_hundred_coefficients_mix_at_the_defaults(rows):
    rng = np.random.default_rng(0)
    X, beta = rng.normal(size=(rows, 200)), rng.normal(0, 0.1, 200)
    post = jp.sample(
        jp.Binary(prior=jp.Normal(0, sd=1)),
        jp.Data(X, X @ beta + rng.normal(size=rows) > 0),
        seed=0,
        progress=False,
    )
    assert post.status == "ok" and post.summary()["ess_bulk"].min() > 400


def test_df_mixes_at_thousands_of_rows():
    X = np.random.default_rng(0).normal(size=(3000, 2))
    data = jp.simulate(jp.Binary(jp.StudentT(8)), X, {"beta": [1.0, -1.0]}, seed=0)[0]
    post = jp.sample(jp.Binary(jp.StudentT([4, 8, 16, 32])), data, seed=0)
    assert post.summary().loc["df", "ess_bulk"] > 1000


def test_plain_gibbs_on_rare_events_is_flagged():
    X = np.column_stack([np.ones(5000), np.random.default_rng(0).normal(size=5000)])
    with pytest.warns(jp.FitWarning, match="not_converged"):
        post = jp.sample(
            VAGUE, jp.Data(X, np.arange(5000) < 3), seed=0, method="albert-chib", warmup=0, draws=200
        )
    assert post.status == "not_converged"


def test_holmes_and_held_about_double_the_ess():
    X = np.column_stack([np.ones(400), np.linspace(-1, 1, 400)])
    model = jp.Binary(prior=jp.Normal(0, sd=10**0.5))
    data = jp.simulate(model, X, {"beta": [-0.5, 3.3]}, seed=0)[0]
    plain, joint = (
        jp.sample(model, data, seed=0, method=m, draws=20_000, progress=False).summary()["ess_bulk"]
        for m in ("albert-chib", "holmes-held")
    )
    assert ((joint / plain).between(1.5, 2.7)).all()


@pytest.mark.filterwarnings("ignore::jaxprobit.FitWarning")
def test_chains_start_at_init_and_otherwise_dispersed():
    def first(**options):
        return jp.sample(FLAT, FINNEY, seed=0, method="albert-chib", warmup=0, draws=1, **options)[
            "beta"
        ].values[:, 0]

    mode = np.array([-5.2, 2.1, 1.5])
    np.testing.assert_allclose(
        first(init={"beta": np.outer([10, 20, 30, 40], mode)})[:, 0], [-52, -104, -156, -208], rtol=0.3
    )
    assert first(chains=256)[:, 0].std() > 1.5 * 1.56


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (separated(), r"separated.*beta\[extra\] go to infinity.*proper prior"),
        (like_finney(FINNEY.X[:, 2], np.ones(39)), "separated"),
        (like_finney(2 * FINNEY.X[:, 1]), r"beta\[volume\], beta\[extra\] are collinear"),
        (jp.Data(np.eye(3, 5), [0, 1, 0]), "collinear"),
    ],
)
def test_a_flat_prior_is_refused_where_the_posterior_is_improper(data, message):
    with pytest.raises(ValueError, match=message):
        jp.sample(FLAT, data)


def test_a_prior_on_the_separated_or_repeated_column_alone_is_enough():
    partly_flat = jp.Binary(prior=jp.Normal(0, sd=[np.inf, np.inf, 2]))
    for data in (separated(), like_finney(FINNEY.X[:, 1])):
        assert jp.sample(partly_flat, data, seed=0).status == "ok"


def test_heavy_tails_can_make_a_flat_prior_improper_despite_a_finite_mle():
    y = FINNEY.X[:, 1] > 1.2
    y[np.argsort(FINNEY.X[:, 1])[30]] = False
    data = like_finney(FINNEY.X[:, 2], y)
    assert jp.mle(FLAT, data).status == "ok"
    with pytest.raises(ValueError, match="tails are too heavy"):
        jp.sample(jp.Binary(jp.StudentT(1), jp.Flat()), data)


def test_a_bad_dataset_leaves_its_neighbours_untouched():
    good = like_finney(FINNEY.X[:, 2])
    clean = jp.sample(FLAT, jp.Batch.stack([good] * 3), seed=0)
    with pytest.warns(jp.FitWarning, match="improper") as caught:
        mixed = jp.sample(FLAT, jp.Batch.stack([good, separated(), good]), seed=0)
    assert len(caught) == 1 and mixed.status.tolist() == ["ok", "improper", "ok"]
    assert (
        mixed["beta"].dims == ("chain", "draw", "dataset", "coef") and mixed["beta"][:, :, 1].isnull().all()
    )
    np.testing.assert_array_equal(mixed["beta"][:, :, ::2], clean["beta"][:, :, ::2])
    with pytest.warns(jp.FitWarning):
        np.testing.assert_array_equal(
            mixed.extend(50)["beta"][:, :, ::2], clean.extend(50)["beta"][:, :, ::2]
        )


def test_missing_responses_carry_no_information():
    y = np.where(np.arange(39) % 5 == 0, np.nan, FINNEY.y)
    kept = jp.Data(FINNEY.X, y, missing="keep")
    dropped = jp.sample(
        VAGUE, jp.Data(FINNEY.X, FINNEY.y, weights=~np.isnan(y)), seed=1, draws=20_000
    ).summary()
    for method in ("auto", "albert-chib"):
        post = jp.sample(VAGUE, kept, seed=0, method=method, draws=20_000)
        assert_means(post, dropped["mean"].to_numpy(), dropped["mcse"].to_numpy())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 0}, "chains must be"),
        ({"draws": 10.5}, "draws must be"),
        ({"seed": -1}, "seed must be"),
        ({"dtype": "float16"}, "dtype must be"),
        ({"method": "gibbs"}, "unknown"),
        ({"method": "obrien-dunson"}, "doesn't apply"),
        ({"init": {"beta": [0, 1]}}, r"beta must have shape \(3,\)"),
        ({"init": {"bta": [0, 1, 2]}}, "bta"),
        ({"chains": 10**6, "draws": 10**7}, "GiB"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jp.sample(VAGUE, FINNEY, **options)


def test_progress_shows_on_request(capsys):
    jp.sample(VAGUE, FINNEY, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(("method", "x64"), [("auto", False), ("albert-chib", True)])
def test_algorithm_runs_in_the_callers_own_loop(method, x64):
    with jax.enable_x64(x64):
        sampler = jp.algorithm(FLAT, FINNEY, method=method)

        def chain(key):
            keys = jax.random.split(key, 501)
            state, _ = jax.lax.scan(
                lambda state, key: sampler.step(key, state), sampler.init(keys[0]), keys[1:]
            )
            return sampler.parameters(state)["beta"]

        beta = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 1000))
    assert beta.dtype == jnp.float32
    error = np.mean(np.asarray(beta), axis=0) - [-5.7382, 2.3455, 1.6368]
    assert (np.abs(error) < 4 * np.array([1.5588, 0.70826, 0.47714]) / np.sqrt(1000)).all()
