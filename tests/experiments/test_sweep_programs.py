"""A call solves the problem as it is at that moment, and compiles each program once."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from numpy.testing import assert_allclose

from powergrad_optax.experiments._runs import programs
from tests.experiments.common import bowl, count_compilations, one_step
from tests.experiments.trials import small_trial

STARTS = np.float32([[1, 2], [3, -1]])


def centred(p, data):
    return bowl(p - data.mean())


def in_a_loop(function):
    return lambda p: jax.lax.scan(lambda *_: (function(p), None), 0.0, length=1)[0]


def on_host(data):
    shape = jax.ShapeDtypeStruct((), np.float32)
    return jax.pure_callback(lambda: np.float32(data.mean()), shape)


def with_a_rule(data):
    function = jax.custom_jvp(bowl)
    function.defjvp(lambda p, t: (bowl(*p), 2 * (p[0] - data.mean()) @ t[0]))
    return function


def with_a_backward_rule(data):
    function = jax.custom_vjp(bowl)
    function.defvjp(lambda p: (bowl(p), p), lambda p, c: (2 * (p - data.mean()) * c,))
    return function


def with_a_batching_rule(data):
    centre = jax.custom_batching.custom_vmap(lambda p: p * 0)
    mean = data.mean().item()
    centre.def_vmap(lambda size, batched, p: (p * 0 + mean, True))
    return lambda p: bowl(p - centre(jax.lax.stop_gradient(p)))


FOREIGN = Primitive("neg")
FOREIGN.def_abstract_eval(lambda x: x)
batching.defvectorized(FOREIGN)


def with_a_primitive(data):
    rule = mlir.lower_fun(lambda x: x * 0 + data.mean(), multiple_results=False)
    mlir.register_lowering(FOREIGN, rule)
    return lambda p: bowl(p - FOREIGN.bind(jax.lax.stop_gradient(p)))


def held(data):
    return lambda p: centred(p, jnp.asarray(data))


# Each makes, from data, an objective whose gradient points away from the data's mean.
EXPORTABLE = {
    "closure": held,
    "jit": lambda data: jax.jit(held(data)),
    "jit of a few numbers": lambda data: jax.jit(held(data[:2])),
    "jit in a loop": lambda data: in_a_loop(jax.jit(held(data))),
    "jit in a branch": lambda data: (
        lambda p: jax.lax.cond(p[0] > 0, jax.jit(held(data)), bowl, p)
    ),
    "checkpoint": lambda data: jax.checkpoint(jax.jit(held(data))),
    "custom_jvp": with_a_rule,
    "custom_vjp": with_a_backward_rule,
    "custom_vmap": with_a_batching_rule,
    "primitive": with_a_primitive,
}
KINDS = EXPORTABLE | {"callback": lambda data: lambda p: bowl(p - on_host(data))}


@pytest.mark.parametrize("kind", KINDS)
def test_a_cell_that_is_edited_and_run_again(kind):
    def objective(p):
        return helper(p)

    for centre in 1.5, -5:
        helper = KINDS[kind](np.full(100, centre, "f"))
        assert_allclose(one_step(objective), centre, rtol=1e-6)
    if kind in EXPORTABLE:
        with count_compilations() as events:
            assert_allclose(one_step(KINDS[kind](np.full(100, -5, "f"))), -5, 1e-6)
        assert not events


def aligned(size, value):
    """JAX does not copy an array that starts at a multiple of 64 bytes."""
    room = np.full(size + 16, value, "f")
    return room[-room.ctypes.data % 64 // 4 :][:size]


@pytest.mark.parametrize("kind", ["closure", "jit", "jit in a loop"])
def test_a_cached_program_reads_no_earlier_array(kind):
    def run(data):
        inner = jax.jit(lambda p: jnp.mean((p[:, None] - data) ** 2) * 2)
        wrap = {"closure": lambda f: f.__wrapped__, "jit in a loop": in_a_loop}
        objective = wrap.get(kind, lambda f: f)(inner)
        trained = small_trial(
            loss=lambda p, batch, key: objective(p) + jnp.mean(data * batch[1][0]),
            init=lambda key: jnp.zeros(2),
            optimizers={"sgd": optax.sgd},
            seeds=2,
            max_runs=7,
        )
        return one_step(objective), trained["value"].values

    first = aligned(4096, 2)
    _, before = run(first)
    first *= 9
    points, after = run(aligned(4096, 2))
    assert_allclose(points, 2, rtol=1e-5)
    assert_allclose(after, before, rtol=1e-6)


def test_the_key_of_a_program_has_its_constants_and_not_its_locations():
    def digest(data, source):
        function = eval(source, {"data": data})
        shapes = (jax.ShapeDtypeStruct(data.shape, data.dtype),)
        program = programs.Program(function, shapes, None, None, "cpu")
        return programs.digest_module(programs.export(program))

    data = np.arange(100_000, dtype="f")
    first = digest(data, "lambda x: x * data")
    assert digest(data.copy(), "\n\nlambda y: y * data") == first
    assert digest(np.where(data == 777, 0, data), "lambda x: x * data") != first


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(), (2,), (100, 2)])
def test_arrays_changed_in_place(shape, dtype):
    def objective(p):
        return jnp.mean((p - data) ** 2) * 2

    data = np.ones(shape, dtype)
    assert_allclose(one_step(objective), 1, rtol=1e-5)
    data[...] = 7
    assert_allclose(one_step(objective), 7, rtol=1e-5)


def test_a_factory_that_passes_for_one_of_optax():
    @functools.wraps(optax.sgd)
    def factory(learning_rate):
        return optax.sgd(learning_rate * gain)

    for gain in 1.0, 0.5:
        assert_allclose(one_step(bowl, factory), STARTS * (1 - gain))


@pytest.mark.parametrize("rows", [2, 500])
def test_new_args_of_the_same_shapes_compile_nothing(rows):
    def run(centre):
        data = {"x": np.full((rows, 2), centre), "n": np.arange(1)}
        return one_step(
            lambda p, data, gain: gain * bowl(p - data["x"].mean(0)), args=(data, 1.0)
        )

    assert_allclose(run(1.0), 1, rtol=1e-5)
    with count_compilations() as events:
        assert_allclose(run(-4.0), -4, rtol=1e-5)
    assert not events


def test_new_closed_over_data_compiles_nothing():
    assert_allclose(one_step(held(np.full(100, 1, "f"))), 1, rtol=1e-5)
    with count_compilations() as events:
        assert_allclose(one_step(held(np.full(100, 6.5, "f"))), 6.5, rtol=1e-5)
    assert not events


def test_random_keys_as_data():
    def objective(p, key):
        return bowl(p - jax.random.normal(key, (2,)))

    for key in jax.random.key(1), jax.random.key(2):
        want = [jax.random.normal(key, (2,))] * 2
        assert_allclose(one_step(objective, args=key), want, rtol=1e-5)
        assert_allclose(
            one_step(functools.partial(objective, key=key)), want, rtol=1e-5
        )


def test_a_line_search_gets_the_args():
    found = one_step(centred, optax.lbfgs, args=np.full(50, 3.0))
    assert_allclose(found, one_step(held(np.full(50, 3.0)), optax.lbfgs), rtol=1e-6)
    assert (abs(found - 3) < abs(STARTS - 3) + 1e-6).all()


@pytest.mark.parametrize(
    "kind", ["closure", "jit", "jit in a loop", "callback", "args"]
)
@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_a_finished_sweep_lets_go_of_its_data(kind, array):
    def once():
        data = array(np.full(1000, 2, "f"))
        if kind == "args":
            one_step(centred, args=(data,))
        else:
            one_step(KINDS[kind](np.asarray(data) if kind == "callback" else data))
        return weakref.ref(data)

    data = once()
    gc.collect()
    assert data() is None


@pytest.mark.parametrize("name", ["export", "deserialize"])
def test_an_export_that_fails_for_a_new_reason_warns(monkeypatch, name):
    def changed(*_, **__):
        raise TypeError("a new argument")

    monkeypatch.setattr(jax.export, name, changed)
    with pytest.warns(UserWarning, match="cannot be cached.*a new argument"):
        points = one_step(lambda p: bowl(p - len(name)), starts=np.ones((2, 7), "f"))
    assert (points == len(name)).all()
