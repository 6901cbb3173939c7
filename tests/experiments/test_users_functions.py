"""Users' values reach their functions as they were, and what JAX accepts works."""

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import optimistix
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from powergrad_optax import experiments
from tests.experiments.common import bowl, one_step
from tests.experiments.trials import constant, plain_loop, small_trial

STARTS = np.float32([[1, 2], [3, -1]])
MASKED = np.ma.masked_equal(np.float32([[1, 2], [3, -99]]), -99)


def received(values):
    """What the factory gets while its optimizer takes a step."""
    seen = []

    def factory(option):
        def update(grad, state, params):
            seen.append(option)
            return grad, state

        return optax.GradientTransformation(optax.init_empty_state, update)

    experiments.sweep(bowl, {"a": factory}, {"option": values}, STARTS, 1, None)
    return seen


@pytest.mark.parametrize("values", [[-1, 2**70], np.array([-1, 3]), range(2)])
def test_whole_numbers_in_a_grid_are_pythons_own(values):
    seen = received(values)
    assert set(seen) == set(values)
    assert {type(x) for x in seen} == {int}


@pytest.mark.parametrize(
    "values",
    [
        [np.float16([1, 2]), np.float16([3, 4])],
        [jnp.arange(2), jnp.arange(3)],
        [jax.random.key(0), jax.random.key(1)],
        [jax.random.PRNGKey(0), jax.random.PRNGKey(1)],
        [(0.9, 0.99), {"w": np.ones(2)}],
    ],
)
def test_arrays_keys_and_trees_in_a_grid_are_the_users_own(values):
    assert set(map(id, received(values))) == set(map(id, values))


def test_an_array_of_keys_in_a_grid():
    keys = jax.random.split(jax.random.key(0))
    grid = {"learning_rate": 0.5, "key": keys}
    result = experiments.sweep(bowl, {"a": optax.noisy_sgd}, grid, STARTS, 1, None)
    for key, found in zip(keys, result["final_point"].values[0, 0], strict=True):
        tx = optax.noisy_sgd(0.5, key=key)
        want = [p + tx.update(2 * p, tx.init(p))[0] for p in STARTS]
        assert_allclose(found, want, atol=1e-6)


def test_whole_numbers_in_args_are_pythons_own():
    def objective(p, n, more):
        centre = 10**-n + 1e9 / more["big"] ** 2 + len(range(n))
        return bowl(p - (centre if more["flag"] else 0))

    for n in 1, 2:
        found = one_step(objective, args=(n, {"big": 100_000, "flag": True}))
        assert_allclose(found, 10**-n + 0.1 + n, rtol=1e-6)


def test_the_users_arrays_are_never_written_to():
    held, given = np.float32([1, 2]), np.float32([10, 20])
    starts = STARTS.copy()

    def objective(p, given):
        own = held
        own -= p
        given -= 1
        p *= 1
        return bowl(own + given)

    assert_allclose(one_step(objective, starts=starts, args=given), [[10, 21]] * 2)
    assert_array_equal([held, given, *starts], [[1, 2], [10, 20], *STARTS])


@pytest.mark.parametrize(
    "call",
    [
        lambda: one_step(bowl, starts=MASKED),
        lambda: one_step(bowl, starts=list(MASKED)),
        lambda: one_step(lambda p, d: bowl(p - d["x"].mean()), args={"x": MASKED}),
        lambda: one_step(lambda p: bowl(p - MASKED)),
        lambda: received(MASKED[1]),
        lambda: received(list(MASKED)),
        lambda: received(list(MASKED[1])),
        lambda: received({"named": MASKED}),
        lambda: small_trial(data=(MASKED, np.ones(2)), batch_size=None),
        lambda: small_trial(init=lambda key: {"w": MASKED[1]}),
    ],
)
def test_a_masked_array_is_refused(call):
    with pytest.raises((ValueError, TypeError), match=r"(?i)mask"):
        call()


def through_a_root(p):
    def equation(x, p):
        return x**3 + x - p

    solver = optimistix.Newton(1e-5, 1e-5)
    return bowl(optimistix.root_find(equation, solver, jnp.zeros(2), p).value - 0.5)


def through_a_linear_solve(p):
    operator = lineax.MatrixLinearOperator(jnp.outer(p, p) + jnp.eye(2))
    return bowl(lineax.linear_solve(operator, jnp.ones(2), lineax.QR()).value)


def through_a_stiff_equation(p):
    term = diffrax.ODETerm(lambda t, y, p: p - 3 * y)
    solver = diffrax.ImplicitEuler(root_finder=optimistix.Newton(1e-4, 1e-4))
    ends = diffrax.diffeqsolve(term, solver, 0, 1, 0.25, jnp.ones(2), p, max_steps=4)
    return bowl(ends.ys)


def through_an_fft(p):
    return bowl(abs(jnp.fft.fft(p)) - 1)


def in_local_float64(p):
    times = 1e9 + np.arange(40) / 8
    with jax.enable_x64(True):
        centre = (jnp.asarray(times) - 1e9).mean().astype(np.float32)
    return bowl(p - centre) + 1


@pytest.mark.parametrize(
    "objective",
    [
        through_a_root,
        through_a_linear_solve,
        through_a_stiff_equation,
        through_an_fft,
        in_local_float64,
    ],
)
def test_what_jit_grad_and_vmap_accept(objective, tmp_path):
    def loss(p, batch, key):
        return objective(p)

    def end(start, rate, steps):
        inputs = [(None, None)] * steps
        return plain_loop(loss, start, optax.sgd(rate), inputs)[0]

    found = one_step(objective, checkpoint=tmp_path)
    assert_allclose(found[1], end(STARTS[1], 0.5, 1), rtol=1e-4)
    if objective in (through_a_root, in_local_float64):
        options = {"optimizers": {"sgd": optax.sgd}, "schedule": constant, "seeds": 2}
        result = experiments.trial(loss, lambda key: jnp.ones(2), 2, **options)
        want = objective(end(jnp.ones(2), result["learning_rate"].item(), 2))
        assert_allclose(result["value"][0, 0], want, rtol=1e-3, atol=1e-6)
