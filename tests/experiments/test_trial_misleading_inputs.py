"""Ordinary inputs that could fool a trial's advice."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import checkify

from powergrad_optax import experiments
from powergrad_optax.experiments._trial import optimizers
from powergrad_optax.experiments._trial.from_loss import batches
from tests.experiments.trials import X, Y, constant, misfit, small_trial

SGD = {"sgd": optax.sgd}


def told(**changes):
    result = small_trial(**{"optimizers": SGD, "seeds": 2} | changes)
    return result, " ".join(experiments.summary(result).split())


def test_a_run_with_broken_parameters_does_not_count():
    def forgiving(params, batch, key):
        # An overflow makes the parameters NaN, and from then on this loss is 0.
        errors = jnp.sinh(batch[0] @ params["w"] - batch[1])
        return jnp.mean(jnp.nan_to_num(errors**2, posinf=0))

    result, _ = told(loss=forgiving, learning_rate=1e4)
    assert result["run_value"][0, 0] == np.inf
    assert result["value"].min() > 0


def test_a_runtime_check_is_a_divergence_and_is_mentioned():
    def checked(params, batch, key):
        w = eqx.error_if(params["w"], ~(params["w"] ** 2 < 1e8).all(), "Too stiff.")
        return misfit({"w": w}, batch, key)

    result, text = told(loss=checked)
    assert np.isfinite(result["value"]).all()
    assert "a runtime check stopped them: Too stiff." in text


def raising(error):
    def callback(w):
        if not (np.abs(w) < 1e4).all():
            raise error

    return lambda w: jax.debug.callback(callback, w)


def checkified(w):
    check = checkify.checkify(lambda: checkify.check(abs(w).max() < 1e4, "Too far."))
    jax.debug.callback(checkify.check_error, check()[0])


def with_callback(callback):
    return lambda p, batch, key: callback(p["w"]) or misfit(p, batch, key)


@pytest.mark.parametrize(
    ("callback", "words"),
    [(checkified, "Too far."), (raising(FloatingPointError("overflow")), "overflow")],
)
def test_other_numerical_checks_are_a_divergence_too(callback, words):
    result, text = told(loss=with_callback(callback), learning_rate=100)
    assert np.isfinite(result["value"]).all() and words in text


@pytest.mark.parametrize(
    "error",
    [OSError("No space"), ValueError("Bad path"), RuntimeError("RESOURCE_EXHAUSTED")],
)
def test_other_errors_are_no_divergence(error, tmp_path):
    with pytest.raises(Exception, match=str(error)):
        told(loss=with_callback(raising(error)), learning_rate=100, checkpoint=tmp_path)
    assert not list(tmp_path.glob("*-at100.0.npz"))


@pytest.mark.parametrize(
    ("factory", "words"),
    [
        (lambda learning_rate: optax.MultiSteps(optax.sgd(learning_rate), 2), "MultiS"),
        (
            lambda learning_rate: optax.chain(
                optax.apply_every(2), optax.adamw(learning_rate, mask={"w": True})
            ),
            "apply_every",
        ),
    ],
)
def test_the_power_in_front_of_accumulation_is_refused(factory, words):
    plain, *others = optimizers.read_entries(factory, rivals=True).values()
    plain.factory(learning_rate=0.1).init({"w": jnp.ones(2)})
    for entry in others:
        with pytest.raises(ValueError, match=f"{words}.*in front"):
            entry.factory(learning_rate=0.1).init({"w": jnp.ones(2)})


@pytest.mark.parametrize("size", [8, 11, 22])
def test_the_default_evaluate_is_the_mean_over_shuffled_pieces(size):
    rows, order = np.arange(23.0), batches.fixed_order(23, size)

    def mean(loss):
        return batches.mean_over(loss, jnp.asarray(rows), jnp.asarray(order), size)

    np.testing.assert_allclose(mean(jnp.mean), 11, rtol=1e-6)
    # A piece of one row has no variance, and pieces of sorted rows have too little.
    assert 0.8 < mean(lambda x: x.var(ddof=1)) / rows.var(ddof=1) < 1.2


def test_a_leaf_without_gradient_is_a_line_of_the_summary():
    result, text = told(init=lambda key: {"w": jnp.zeros(2), "k": jnp.ones(2)})
    assert "gradient of init(key)['k'] was exactly zero" in text
    assert not result.attrs["withheld"]


def test_a_gradient_that_is_zero_only_at_first_is_not_pointed_out():
    result, text = told(
        init=lambda key: {"a": jnp.ones(2), "b": jnp.zeros(2)},
        loss=lambda p, batch, key: misfit({"w": p["a"] * p["b"]}, batch, key),
    )
    assert result["has_trained"].all() and "exactly zero" not in text


def test_a_schedule_that_has_not_ended_is_refused():
    def accumulated(learning_rate):
        return optax.MultiSteps(optax.sgd(learning_rate), 4).gradient_transformation()

    def in_step(learning_rate):
        return accumulated(lambda count: learning_rate(count * 4))

    with pytest.raises(ValueError, match=r"\['slow'\] .* step 15 of .* 60.*MultiSteps"):
        told(optimizers={"in step": in_step, "slow": accumulated})

    def partly(learning_rate):
        parts = {"w": accumulated(learning_rate), "rest": optax.sgd(learning_rate)}
        return optax.partition(parts, {"w": "w"})

    with pytest.raises(ValueError, match="MultiSteps"):
        told(optimizers={"partly": partly})
    for changes in (
        {"optimizers": {"in step": in_step}},
        {"optimizers": {"slow": accumulated}, "schedule": constant},
        {"schedule": lambda rate, steps: optax.cosine_decay_schedule(rate, 10_000)},
    ):
        assert told(**changes, max_runs=7)[0]["has_trained"].all()


@pytest.mark.parametrize("maximize", [False, True])
def test_an_overflow_in_the_better_direction_is_refused(maximize):
    def evaluate(params):
        return misfit(params, (X, Y), None) * (1 if maximize else -1)

    with pytest.raises(ValueError, match=f"overflow.*needs maximize={not maximize}"):
        told(evaluate=evaluate, maximize=maximize)


def bounded(params):
    return jnp.minimum(misfit(params, (X, Y), None), 1e9)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"optimizers": SGD | {"deaf": lambda learning_rate: optax.sgd(0.1)}},
            '"deaf" gave the same value .* ignores the rate',
        ),
        (
            {"loss": lambda p, b, k: misfit(p, b, k) + jnp.linalg.norm(p["w"])},
            r"the gradient of init\(key\)\['w'\] is not",
        ),
        ({"data": (X, Y * np.nan)}, "NaN in the data"),
        ({"optimizers": {"prodigy": optax.contrib.prodigy}}, "warm-up starts at 0"),
        ({"evaluate": lambda p: -bounded(p)}, "needs maximize=True"),
        (
            {"evaluate": bounded, "maximize": True},
            "needs maximize=False",
        ),
        ({"evaluate": lambda p: 1.0, "schedule": constant}, "does not depend on"),
    ],
)
def test_when_nothing_is_learnt_the_cause_is_named_and_advice_withheld(changes, words):
    result, text = told(**changes)
    assert result.attrs["withheld"]
    assert "No optimizer can be recommended" in text
    assert re.search(words, text)


def test_maximize_mirrors_a_trial_and_an_undefined_metric_is_no_divergence():
    def times(sign):  # As data, so that both share a program and its rounding.
        return lambda params: jnp.sum(np.float32([sign]) * misfit(params, (X, Y), None))

    options = {"metrics": lambda p: {"precision": jnp.nan}}
    lower = small_trial(evaluate=times(1), **options)
    higher = small_trial(evaluate=times(-1), maximize=True, **options)
    np.testing.assert_array_equal(higher["value"], -lower["value"])
    assert list(higher["verdict"].values) == ["baseline", "better"]
    assert higher["effect_low"][1] > 0
    text = experiments.summary(higher)
    assert "undefined" in text and "diverged" not in text
