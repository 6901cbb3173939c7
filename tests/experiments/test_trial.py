"""`trial` against a plain loop, and what it does with bad input."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import powergrad_optax as pg
from powergrad_optax import experiments
from tests.experiments.common import count_compilations
from tests.experiments.trials import (
    X,
    Y,
    assert_same_trial,
    constant,
    misfit,
    plain_loop,
    randomness,
    small_trial,
    zeros,
)

SGD = {"sgd": optax.sgd}


def test_values_curves_and_metrics_are_a_plain_loops_and_so_is_the_pasted_line():
    def loss(params, batch, key):
        return (
            misfit(params, batch, key) + jax.random.uniform(key) * params["w"][0] ** 2
        )

    def init(key):
        return {"w": jax.random.uniform(key, (2,))}

    result = small_trial(
        loss=loss,
        init=init,
        steps=200,
        optimizers=functools.partial(optax.sgd, momentum=0.5),
        metrics=lambda p: {"slope": p["w"][1], "steep": p["w"][1] < -1},
        seed=7,
    )
    names = ["sgd", "sgd, H=0.5", "sgd, H=0.75", "sgd, H=1.2"]
    assert list(result["optimizer"].values) == names
    assert list(result["without_power"].values) == ["", "sgd", "sgd", "sgd"]
    for name, index in ("sgd", 0), ("sgd, H=0.75", 3):
        one = result.sel(optimizer=name, seed=index)
        key, steps = randomness(index, 200, 23, 8, seed=7)
        inputs = [((X[rows], Y[rows]), key) for rows, key in steps]
        params, _, losses = plain_loop(
            loss, init(key), eval(one["code"].item()), inputs
        )
        value = loss(params, (X, Y), jax.random.key(0))
        np.testing.assert_allclose(one["value"], value, rtol=1e-4)
        np.testing.assert_allclose(
            one["training_loss"], np.reshape(losses, (100, 2)).mean(1), rtol=1e-3
        )
        np.testing.assert_allclose(one["metrics"], [params["w"][1], 1], rtol=1e-4)
    code = result["code"].sel(optimizer=result.attrs["recommended"]).item()
    assert experiments.summary(result).endswith(f"\ntx = {code}")


def test_optimizers_are_scored_at_their_own_point_under_any_schedule():
    def cosine(rate, steps):  # It cannot take a traced rate.
        return optax.warmup_cosine_decay_schedule(
            0, rate, 1, steps + 3, end_value=1e-15
        )

    optimizers = {
        "h-nag": functools.partial(pg.h_nag, momentum=0.5),
        "free": optax.contrib.schedule_free_sgd,
        "lbfgs": optax.lbfgs,
    }
    result = small_trial(
        steps=3, batch_size=None, optimizers=optimizers, schedule=cosine
    )
    for name, factory in optimizers.items():
        one = result.sel(optimizer=name)
        tx = factory(learning_rate=cosine(one["learning_rate"].item(), 3))
        params, state, _ = plain_loop(misfit, zeros(None), tx, [((X, Y), None)] * 3)
        find = (
            optax.contrib.schedule_free_eval_params
            if name == "free"
            else pg.eval_params
        )
        value = misfit(find(state, params), (X, Y), None)
        np.testing.assert_allclose(one["value"], value, rtol=1e-3)
        assert (value != misfit(params, (X, Y), None)) == (name != "lbfgs")


@pytest.mark.parametrize("dtype", ["bfloat16", "float64", "complex64"])
def test_other_dtypes_without_data(dtype):
    def loss(p, batch, key):
        assert batch is None and p.dtype == dtype
        return (
            jnp.sum(
                jnp.abs(p - (1j if dtype == "complex64" else 1)) ** 2
                * np.array([1, 20])
            )
            - 5
        )

    with jax.enable_x64(dtype == "float64"):
        start = np.zeros(2, dtype)
        result = experiments.trial(
            loss, lambda key: start, 6, optimizers=SGD, schedule=constant
        )
        tx = optax.sgd(constant(result["learning_rate"].item(), 6))
        value = loss(plain_loop(loss, start, tx, [(None, None)] * 6)[0], None, None)
        value, eps = float(value), float(jnp.finfo(value.dtype).eps)
    np.testing.assert_allclose(result["value"], value, rtol=8 * eps)
    assert value < 0
    assert result.attrs["scale"] == "difference"


def test_twins_and_a_hopeless_optimizer():
    result = small_trial(
        optimizers={
            "sgd": optax.sgd,
            "itself": optax.sgd,
            "faster": lambda learning_rate: optax.chain(
                optax.sgd(learning_rate), optax.scale(1.7)
            ),
            "tiny": lambda learning_rate: optax.chain(
                optax.sgd(learning_rate), optax.scale(1e6)
            ),
            "hopeless": lambda learning_rate: optax.scale(np.nan),
            "adam": optax.adam,
        }
    )
    assert list(result["verdict"].values) == [
        "baseline",
        *["undecided"] * 3,
        "worse",
        "better",
    ]
    assert result.attrs["recommended"] == "adam"
    rates, values = result["learning_rate"].values, result["value"].values
    np.testing.assert_array_equal(values[0], values[1])
    assert len(set(values[0])) == 5
    np.testing.assert_allclose(rates[3], rates[0] / 1e6)
    assert np.isnan(rates[4]) and np.isinf(values[4]).all()
    assert '"hopeless" diverged at every rate' in experiments.summary(result)


def test_an_optimizer_that_skips_a_bad_batch_goes_on():
    def careful(learning_rate):
        return optax.chain(optax.zero_nans(), optax.sgd(learning_rate))

    y = np.where(np.arange(23) == 4, np.nan, Y)
    result = small_trial(
        data=(X, y),
        evaluate=lambda p: misfit(p, (X, Y), None),
        optimizers={"careful": careful, "sgd": optax.sgd},
        schedule=constant,
    )
    assert list(result["verdict"].values) == ["baseline", "worse"]
    inputs = [((X[rows], y[rows]), None) for rows, _ in randomness(2, 60, 23, 8)[1]]
    tx = careful(result["learning_rate"].values[0])
    params = plain_loop(misfit, zeros(None), tx, inputs)[0]
    np.testing.assert_allclose(
        result["value"][0, 2], misfit(params, (X, Y), None), rtol=1e-4
    )


def test_new_data_seeds_and_threads_compile_nothing():
    first = small_trial()
    with count_compilations() as compiled:
        assert_same_trial(small_trial(threads=1), first)
        other = small_trial(data=(X, 1000 * Y), seeds=3, seed=1)
    assert not compiled
    assert other["value"].min() > 1e5 * first["value"].min()


def test_no_program_is_stale_and_no_data_is_kept():
    def build(centre):
        return jax.jit(lambda p: jnp.sum((p - centre) ** 2))

    def run():
        return experiments.trial(
            lambda p, batch, key: inner(p) + 0 * batch.sum(),
            lambda key: jnp.zeros(20),
            20,
            data=data,
            metrics=lambda p: {"centre": p.mean()},
            optimizers=SGD,
        )

    data = np.ones(1000, np.float32)
    for centre in 1.0, -5.0:
        inner = build(jnp.full(20, centre))  # A notebook's cell, run again.
        np.testing.assert_allclose(run()["metrics"], centre, rtol=1e-4)
    kept, data = weakref.ref(data), None
    gc.collect()
    assert kept() is None


@pytest.mark.cpu
def test_the_callers_settings_and_devices():
    first = small_trial(optimizers=SGD)
    mesh = jax.make_mesh((2,), ("runs",), devices=jax.devices()[:2])
    with (
        jax.set_mesh(mesh),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        assert_same_trial(small_trial(optimizers=SGD, mesh=mesh), first)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        (
            {"loss": lambda p, b, k: p["w"]},
            ValueError,
            r"loss must return a scalar.*\(2,\)",
        ),
        (
            {"loss": lambda p, b, k: (p["w"].sum(), 0)},
            TypeError,
            "loss .* scalar, got a tuple",
        ),
        ({"loss": lambda p, b, k: p["w"].argmax()}, TypeError, "loss .* got int32"),
        ({"loss": lambda p, b: 0.0}, TypeError, r"loss\(params, batch, key\)"),
        ({"init": {"w": 1}}, TypeError, "init must be a function"),
        ({"init": lambda key: {"w": np.arange(2)}}, ValueError, "nothing to train"),
        ({"evaluate": lambda p: p["w"]}, ValueError, "evaluate must return a scalar"),
        ({"metrics": lambda p: p["w"][0]}, TypeError, "metrics must return a dict"),
        ({"metrics": lambda p: {"w": p["w"]}}, ValueError, r"metrics\(params\)\['w'\]"),
        ({"data": (X, Y[1:])}, ValueError, r"data\[0\] has 23 and data\[1\] has 22"),
        ({"data": (X, 1.0)}, ValueError, r"data\[1\] is a single number"),
        ({"data": (X, np.full(23, "a"))}, TypeError, r"data\[1\]"),
        ({"data": (X, np.full(23, 2**40))}, ValueError, "too large for int32"),
        ({"data": (X[:0], Y[:0])}, ValueError, "data is empty"),
        ({"data": None}, ValueError, "batch_size needs data"),
        ({"batch_size": 24}, ValueError, "batch_size is 24, larger than the data's 23"),
        ({"batch_size": 0}, ValueError, "batch_size"),
        ({"steps": 0}, ValueError, "steps"),
        ({"seeds": 1}, ValueError, "seeds must be at least 2"),
        ({"seeds": 10**9}, ValueError, "seeds.*10,?000"),
        ({"max_runs": 9}, ValueError, r"at least seeds \+ 5"),
        ({"maximize": True}, ValueError, "maximize=True needs evaluate"),
        ({"maximize": "no"}, TypeError, "maximize must be True or False"),
        ({"rivals": True}, ValueError, "With a dict"),
        ({"learning_rate": {"sdg": 1}}, ValueError, "'sdg', which is no optimizer"),
        ({"learning_rate": 0}, ValueError, "learning_rate must be positive"),
        ({"learning_rate": constant(1, 1)}, TypeError, "A schedule goes in"),
        ({"metrics": lambda p: {"a": np.asarray(p["w"])}}, TypeError, "trial_loop"),
        ({"optimizers": {"a": optax.sm3}}, TypeError, "takes only a number"),
        ({"optimizers": optax.sgd(0.1)}, TypeError, "must be a factory"),
        (
            {"optimizers": {"a": optax.sgd(0.1)}},
            TypeError,
            r"optimizers\['a'\] must be a factory",
        ),
        (
            {"optimizers": SGD | {"a": lambda lr: optax.sgd(lr)}},
            TypeError,
            "'a'.*learning_rate",
        ),
        (
            {"optimizers": {"a": lambda learning_rate: None}},
            TypeError,
            "not an optimizer",
        ),
        (
            {
                "optimizers": {
                    "a": lambda learning_rate: optax.lookahead(
                        optax.sgd(learning_rate), 2, 0.5
                    )
                }
            },
            TypeError,
            "own kind of parameters",
        ),
        ({"optimizers": {}}, ValueError, "at least one"),
        (
            {"schedule": optax.constant_schedule(1.0)},
            TypeError,
            r"schedule\(rate, steps\)",
        ),
    ],
)
def test_bad_input_is_named_before_any_training(changes, error, words, tmp_path):
    with pytest.raises(error, match=words):
        small_trial(**changes, checkpoint=tmp_path / "runs")
    assert not (tmp_path / "runs").exists()


def test_data_that_a_float32_program_has_closed_over():
    """JAX keeps that program's float32 copy, and would hand it out for the array."""
    x, y = np.sin(np.arange(46.0)).reshape(23, 2), np.ones(23)
    program = jax.jit(lambda w: jnp.sum(w @ x.T) + jnp.sum(w * x))
    program(jnp.ones(2))
    with jax.enable_x64(True):
        got, want = (
            small_trial(data=(rows, y), optimizers=SGD, seeds=2, max_runs=7)
            for rows in (x, x.copy())
        )
    assert_same_trial(got, want)
