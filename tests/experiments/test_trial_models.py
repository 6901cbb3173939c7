"""`trial` on the models that people have, each against that library's own loop."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx

from powergrad_optax.experiments._trial.from_loss.model import split
from tests.experiments.trials import (
    X,
    Y,
    constant,
    plain_loop,
    randomness,
    small_trial,
    zeros,
)

STEPS = 8
DATA = jnp.asarray(X), jnp.asarray(Y)


def run(loss, init, **changes):
    """The best rate, and the value of the first seed."""
    arguments = {"steps": STEPS, "optimizers": {"sgd": optax.sgd}, "batch_size": None}
    result = small_trial(
        loss=loss, init=init, schedule=constant, seeds=2, **arguments | changes
    )
    return result["learning_rate"].item(), result["value"].values[0, 0]


def squared_error(prediction, y):
    return jnp.mean((prediction[:, 0] - y) ** 2)


class Net(nnx.Module):
    def __init__(self, key):
        self.weights = nnx.Param(jnp.eye(2) + 0.3)
        self.tied, self.unused = self.weights, 0.0
        self.shift = nnx.Variable(jnp.ones(2))
        self.norm = nnx.BatchNorm(2, momentum=0.5, rngs=nnx.Rngs(key))
        self.dropout = nnx.Dropout(0.2, rngs=nnx.Rngs(key))

    def __call__(self, x):
        return (
            self.dropout(self.norm(x @ self.weights[...]) + self.shift[...])
            @ self.tied[...]
        )


def test_an_nnx_module_carries_its_state_and_keeps_tied_weights_tied():
    def loss(model, batch, key):
        return squared_error(model(batch[0]), batch[1])

    def evaluate(model):
        model.eval()
        return loss(model, DATA, None)

    rate, value = run(loss, Net, evaluate=evaluate, batch_size=8)

    @nnx.jit
    def step(model, optimizer, batch):
        optimizer.update(model, nnx.grad(loss)(model, batch, None))

    key, steps = randomness(0, STEPS, 23, 8)
    model = Net(key)
    optimizer = nnx.Optimizer(model, optax.sgd(rate), wrt=nnx.Param)
    for rows, _ in steps:
        step(model, optimizer, (X[rows], Y[rows]))
    np.testing.assert_allclose(value, nnx.jit(evaluate)(model), rtol=1e-4)


class Offset(nnx.Module):
    """A linear model, and `change(self)` at each call."""

    def __init__(self, key, offset, change=None):
        self.linear = nnx.Linear(2, 1, rngs=nnx.Rngs(key))
        self.offset, self.change = offset, change

    def __call__(self, x):
        if self.change:
            self.offset.value = self.change(self.offset.value)
        return self.linear(x) + self.offset.value


class Bare(nnx.Module):
    def __init__(self, key):
        self.linear = nnx.Linear(2, 1, rngs=nnx.Rngs(key))
        self.features = jax.random.normal(key, (2, 2))

    def __call__(self, x):
        return self.linear(jnp.sin(x @ self.features))


def normed(key):
    if not hasattr(nnx, "SpectralNorm"):
        pytest.skip("Flax 0.12.0 lacks it.")
    first, last = (nnx.Linear(2, n, rngs=nnx.Rngs(key)) for n in (2, 1))
    return nnx.Sequential(nnx.SpectralNorm(first, rngs=nnx.Rngs(key)), last)


NNX_MODELS = {
    "a Param from a float": lambda key: Offset(key, nnx.Param(0.0)),
    "a Variable from a float": lambda key: Offset(key, nnx.Variable(2.0)),
    "a Param that is rewritten": lambda key: Offset(
        key, nnx.Param(jnp.ones(())), lambda x: x / 2
    ),
    "state that widens": lambda key: Offset(
        key, nnx.Variable(jnp.array(0)), lambda x: x + 0.25
    ),
    "spectral norm": normed,
    "a bare array": Bare,
}


@pytest.mark.filterwarnings("ignore:.*value.*deprecated")
@pytest.mark.parametrize("kind", NNX_MODELS)
def test_an_nnx_model_trains_as_in_its_own_loop(kind):
    def loss(model, batch, key):
        return squared_error(model(batch[0]), batch[1])

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(loss)(model, DATA, None))

    rate, value = run(loss, NNX_MODELS[kind])
    model = NNX_MODELS[kind](randomness(0, STEPS)[0])
    optimizer = nnx.Optimizer(model, optax.sgd(rate), wrt=nnx.Param)
    for _ in range(STEPS):
        step(model, optimizer)
    np.testing.assert_allclose(value, nnx.jit(loss)(model, DATA, None), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*value.*deprecated")
@pytest.mark.parametrize("start", [0, 0.0])
def test_a_python_number_that_the_loss_changes_is_refused(start):
    def init(key):
        return Offset(key, nnx.Variable(start), lambda x: x + 1)

    with pytest.raises(ValueError, match=r"offset.*start as an array"):
        run(lambda model, batch, key: squared_error(model(batch[0]), batch[1]), init)


@pytest.mark.parametrize(
    "change",
    [
        lambda model: setattr(model, "late", nnx.BatchStat(jnp.ones(()))),
        lambda model: vars(model).update(unused=model.weights[...] * 2),
        lambda model: model.sow(nnx.Intermediate, "seen", jnp.ones(())),
        lambda model: setattr(model.norm, "momentum", model.norm.momentum / 2),
    ],
)
def test_changes_that_are_not_carried_are_refused(change):
    def loss(model, batch, key):
        change(model)
        return squared_error(model(batch[0]), batch[1])

    with pytest.raises(ValueError, match="plain attribute"):
        run(loss, Net)


def attention(key):
    return nnx.MultiHeadAttention(
        1, 2, decode=False, dropout_rate=0.5, rngs=nnx.Rngs(key)
    )


@pytest.mark.parametrize("ends_in_eval", [False, True])
def test_a_loss_may_set_the_same_attributes_in_every_call(ends_in_eval):
    def error(model):
        return jnp.mean((model(X[None]) - 1) ** 2)

    def loss(model, batch, key):
        model.train()
        value = error(model)
        if ends_in_eval:
            model.eval()
        return value

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(loss)(model, None, None))

    rate, value = run(loss, attention, evaluate=error)
    model = attention(randomness(0, STEPS)[0])
    optimizer = nnx.Optimizer(model, optax.sgd(rate), wrt=nnx.Param)
    for _ in range(STEPS):
        step(model, optimizer)
    np.testing.assert_allclose(value, error(model), rtol=1e-4)


@pytest.mark.parametrize("prints", [False, True])
@pytest.mark.parametrize("differs_in", ["value", "state", "nothing"])
def test_an_attribute_that_makes_the_first_call_differ_is_refused(differs_in, prints):
    def loss(model, batch, key):
        value = squared_error(model(batch[0]), batch[1])
        if prints:
            jax.debug.callback(lambda _: None, value)
        if differs_in == "state" and not model.unused:
            model.shift[...] = jnp.zeros(2)
        value += model.unused if differs_in == "value" else 0
        model.unused = 1.0
        return value

    if differs_in == "nothing":
        assert np.isfinite(run(loss, Net)[1])
    else:
        with pytest.raises(ValueError, match="reads it before it sets it"):
            run(loss, Net)


def test_in_nnx_optimizers_see_the_params_alone():
    net = Net(jax.random.key(0))
    for tree in net, nnx.state(net):
        model, (trained, carried) = split(tree)
        assert (len(trained), len(carried)) == (3, 5)
        assert model.structure == jax.tree.structure(nnx.state(net, nnx.Param))
    assert len(split({"net": net, "scale": jnp.ones(())})[1].trained) == 4


def test_an_nnx_state_and_a_linen_model():
    graph, state = nnx.split(
        nnx.Linear(2, 1, kernel_init=nnx.initializers.ones, rngs=nnx.Rngs(0))
    )
    dense = linen.Dense(1, kernel_init=linen.initializers.ones)
    for start, apply in (
        (state, lambda state, x: nnx.merge(graph, state)(x)),
        (dense.init(jax.random.key(0), X), dense.apply),
    ):

        def loss(params, batch, key, apply=apply):
            return squared_error(apply(params, batch[0]), batch[1])

        rate, value = run(loss, lambda key, start=start: start)
        params = plain_loop(loss, start, optax.sgd(rate), [(DATA, None)] * STEPS)[0]
        np.testing.assert_allclose(value, loss(params, DATA, None), rtol=1e-4)


def test_an_equinox_module_with_a_function_a_float_and_integers():
    class Layer(eqx.Module):
        weights: jax.Array
        order: jax.Array
        activation: object
        gain: float

    def init(key):
        return Layer(jnp.ones((2, 1)), jnp.array([1, 0]), jnp.tanh, 3.0)

    def loss(layer, batch, key):
        x = batch[0][:, layer.order]
        return squared_error(layer.gain * layer.activation(x @ layer.weights), batch[1])

    rate, value = run(loss, init)
    arrays, rest = eqx.partition(init(None), eqx.is_inexact_array)

    def on_arrays(arrays, *args):
        return loss(eqx.combine(arrays, rest), *args)

    arrays = plain_loop(on_arrays, arrays, optax.sgd(rate), [(DATA, None)] * STEPS)[0]
    np.testing.assert_allclose(value, on_arrays(arrays, DATA, None), rtol=1e-4)


@pytest.mark.parametrize(
    ("init", "words"),
    [
        (lambda key: linen.BatchNorm(False).init(key, X), "batch_stats.*ToNNX"),
        (lambda key: {"params": zeros(key), "fixed": zeros(key)}, "collection 'fixed'"),
        (lambda key: zeros(key) | {"b": 0.0}, r"\['b'\] is a Python float"),
        (lambda key: [zeros(key), (1j,)], r"\[1\]\[0\] is a Python float"),
        (lambda key: [{"a": {"batch_stats": jnp.ones(1)}}], "batch_stats"),
        (
            lambda key: eqx.nn.BatchNorm(2, "batch", mode="ema"),
            "Equinox model with state",
        ),
        (
            lambda key: eqx.nn.make_with_state(eqx.nn.BatchNorm)(2, "b", mode="ema"),
            "Equinox",
        ),
    ],
)
def test_what_would_be_trained_or_carried_wrongly_is_refused(init, words):
    with pytest.raises(ValueError, match=words):
        small_trial(init=init)
