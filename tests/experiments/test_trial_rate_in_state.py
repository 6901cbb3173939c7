"""`rate_in_state`: the same runs as without it, from one program for each optimizer."""

import functools
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import powergrad_optax as pg
from powergrad_optax import experiments
from tests.experiments.trials import X, Y, misfit, plain_loop

BRIEF = {"seeds": 2, "max_runs": 7, "learning_rate": 0.1}


def optimizers_of(factory, **options):
    """Every `tx` that a brief trial passes to its loop, and their rates."""
    given = []

    def train(tx, seed):
        given.append(tx)
        return 1 + abs(len(given) - 2)

    result = experiments.trial_loop(
        train, 20, optimizers={"a": factory}, **BRIEF | options
    )
    return given, result["run_rate"].values[0]


@pytest.mark.parametrize(
    "factory", [optax.adamw, optax.lbfgs, functools.partial(pg.h_nag, momentum=0.5)]
)
def test_it_trains_as_without(factory):
    ends = []
    for rate_in_state in False, True:
        tx = optimizers_of(factory, rate_in_state=rate_in_state)[0][0]
        inputs = [((X, Y), None)] * 4
        params, state, _ = plain_loop(misfit, {"w": jnp.zeros(2)}, tx, inputs)
        ends.append(pg.eval_params(state, params)["w"])
    assert np.all(ends[0])
    np.testing.assert_allclose(*ends, rtol=1e-4)


@pytest.mark.parametrize("rate_in_state", [False, True])
def test_all_runs_are_one_program_and_a_jitted_init_keeps_no_old_rate(rate_in_state):
    params, programs = jnp.ones(2, jnp.bfloat16), set()
    init = jax.jit(lambda tx: tx.init(params), static_argnums=0)
    options = {"rate_in_state": rate_in_state, "schedule": lambda rate, steps: rate}
    txs, rates = optimizers_of(optax.sgd, **options)
    for tx, rate in zip(txs, rates, strict=True):
        programs.add(jax.jit(tx.update).lower(params, init(tx)).as_text())
        updates, _ = jax.jit(tx.update)(params, init(tx))
        assert updates.dtype == jnp.bfloat16
        np.testing.assert_allclose(updates.astype(float), -rate, rtol=2**-8)
    assert len(programs) == (1 if rate_in_state else len(set(rates)))


def test_under_nnx():
    tx = optimizers_of(optax.sgd, rate_in_state=True, schedule=lambda rate, steps: rate)
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, tx[0][0], wrt=nnx.Param)
    grads = nnx.grad(lambda model: model.bias[0])(model)
    nnx.jit(nnx.Optimizer.update)(optimizer, model, grads)
    np.testing.assert_allclose(model.bias[...], -0.1)


@pytest.mark.parametrize(
    ("factory", "schedule"),
    [
        (optax.sgd, lambda rate, n: optax.warmup_cosine_decay_schedule(0, rate, 1, n)),
        (optax.sgd, lambda rate, n: lambda count: math.sqrt(rate)),
        (lambda learning_rate: optax.sgd(float(learning_rate)), lambda rate, n: rate),
        (lambda learning_rate: "no optimizer", None),
    ],
)
def test_what_needs_a_plain_number_is_refused_with_the_way_round(factory, schedule):
    def train(tx, seed):
        return jax.jit(tx.update)(jnp.ones(()), tx.init(jnp.ones(())))[0]

    options = BRIEF | {"optimizers": {"a": factory}, "rate_in_state": True}
    with pytest.raises(TypeError, match="rate_in_state=True") as caught:
        experiments.trial_loop(train, 20, schedule=schedule, **options)
    way_round = str(caught.value).split("schedule=")[1].split("(count).")[0] + "(count)"
    assert eval(way_round)(0.3, 20)(1) == pytest.approx(0.3)


def test_the_factorys_state_is_the_inner_state():
    tx = optimizers_of(optax.adam, rate_in_state=True)[0][0]
    assert isinstance(tx.init(jnp.ones(2)).inner_state[0], optax.ScaleByAdamState)


def test_a_loop_that_zeroes_its_state_gets_no_advice():
    def train(tx, seed):
        first, state = tx.update(jnp.ones(()), tx.init(jnp.ones(())))
        second, _ = tx.update(jnp.ones(()), optax.tree.zeros_like(state))
        return (1 + first + second) ** 2

    options = {"optimizers": {"a": optax.sgd}, "schedule": lambda rate, steps: rate}
    result = experiments.trial_loop(train, 2, rate_in_state=True, **BRIEF | options)
    assert result.attrs["withheld"] and "rate_in_state" in experiments.summary(result)


def test_it_is_a_flag():
    with pytest.raises(TypeError, match="rate_in_state must be True or False"):
        optimizers_of(optax.sgd, rate_in_state="yes")


@pytest.mark.parametrize(
    "home", ["_orbit.states", "experiments._trial.from_loop.rate_state"]
)
def test_a_pickle_from_any_release_loads_and_is_read(home):
    kind = pickle.loads(f"cpowergrad_optax.{home}\nRateState\n.".encode())
    tx = pg.h_nag(0.25, momentum=0.5)
    state = kind(0.25, tx.update(4.0, tx.init(4.0))[1])
    assert pg.eval_params(state, np.float32(3.25)) == 3.5
