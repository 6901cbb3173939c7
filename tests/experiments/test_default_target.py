"""The default target is refused for a minimum below 0, and for starts that meet it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from powergrad_optax.experiments import sweep
from powergrad_optax.experiments._sweep.signs import is_never_negative
from tests.experiments.common import bowl


def descend(objective, rate, starts, **options):
    sgd, grid = {"sgd": optax.sgd}, {"learning_rate": rate}
    return sweep(objective, sgd, grid, starts, **{"steps": 300} | options).squeeze()


def slope(p):
    return jnp.tanh(p[0])


@pytest.mark.parametrize(
    ("objective", "rate", "starts"),
    [
        (lambda p: bowl(p) - 50, 1e-9, [[1.0], [9.0]]),
        (lambda p: bowl(p) - 50, 0.25, [[9.0], [8.0]]),
        (slope, 5e-5, [[0.01], [0.012]]),
        (lambda p: bowl(p["a"]) - 0.01, 1e-3, {"a": np.full((2, 9), 0.05)}),
        (lambda p: jnp.log(p[0]) + 1, 1, [[1.0]]),
        (lambda p: -jnp.exp(-bowl(p)), 0.1, [[6.0, -6.0]]),
    ],
    ids=[
        "at a start",
        "in a run",
        "downhill",
        "downhill in a tree",
        "minus infinity",
        "beyond a plateau",
    ],
)
def test_a_lower_minimum_is_refused_unless_a_target_is_given(objective, rate, starts):
    with pytest.raises(ValueError, match=r"(?s)falls to -.*Pass a target"):
        descend(objective, rate, starts)
    assert (descend(objective, rate, starts, target=1e-4)["final_value"] < 1e-4).any()


def checked(p):
    def check(p):
        assert p[0] > 0

    jax.debug.callback(check, p)
    return p @ p


@pytest.mark.parametrize(
    "objective",
    [
        bowl,
        lambda p: bowl(p) - 5e-5,
        lambda p: p[0] * jnp.sqrt(p[0]) ** 2,
        lambda p: jnp.where(p[0] > -0.1, bowl(p), -1),
        checked,
    ],
    ids=["bowl", "within the target", "NaN below", "beyond a rise", "an error below"],
)
def test_a_minimum_of_zero_runs_as_with_that_target(objective):
    starts = [[0.5], [0.7]]
    result = descend(objective, 0.05, starts)
    assert (result["outcome"] == "converged").all()
    assert result.identical(descend(objective, 0.05, starts, target=1e-4))


@pytest.mark.parametrize(
    ("objective", "is_shown"),
    [
        (lambda p: jnp.mean((p - 1) ** 2) + 3 * abs(p[0]), True),
        (lambda p: jnp.log1p(jnp.linalg.norm(p)) + jnp.sum(p * p), True),
        (lambda p: bowl(p) - 1, False),
        (lambda p: bowl(p) / -2, False),
        (lambda p: p[0] * p[1], False),
        (lambda p: jnp.sum(p**3), False),
        (lambda p: jnp.log(bowl(p)), False),
        (lambda p: bowl(1j * p).real, False),
        (lambda p: jax.jit(lambda p: (bowl(p), p[0]))(p)[1], False),
    ],
)
def test_only_what_cannot_be_negative_goes_unchecked(objective, is_shown):
    jaxpr = jax.make_jaxpr(jax.value_and_grad(objective))(jnp.ones(2)).jaxpr
    assert is_never_negative(jaxpr) == is_shown


def test_the_refusal_comes_before_the_slow_runs_end():
    with pytest.raises(ValueError, match="falls to"):
        descend(slope, [5e-5, 0], [[0.01]], steps=2 * 10**9)


def test_a_checkpoint_is_checked_and_kept(tmp_path):
    options = {"starts": [[0.01]], "checkpoint": tmp_path}
    first = descend(slope, 5e-5, target=1e-4, **options)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match="falls to"):
        descend(slope, 5e-5, **options)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert descend(slope, 5e-5, target=1e-4, **options).identical(first)


@pytest.mark.cpu
def test_on_a_mesh_with_args():
    mesh, starts = (
        jax.sharding.Mesh(jax.devices()[:3], "x"),
        np.full((7, 1), 0.012, "f"),
    )
    with pytest.raises(ValueError, match="falls to"):
        descend(lambda p, a: slope(a * p), 5e-5, starts, mesh=mesh, args=np.ones(1))


def spread(below, count):
    return np.where(np.arange(count) >= count - below, 1e-3, 1.0)[:, None].astype("f")


@pytest.mark.parametrize("options", [{}, {"chunk_size": 3, "record_at": [0, 5]}])
@pytest.mark.parametrize(("below", "count"), [(5, 10), (12, 12), (600, 1100)])
def test_a_target_that_half_of_the_starts_meet_is_refused(below, count, options):
    starts = spread(below, count)
    with pytest.raises(ValueError, match=rf"(?s)^{below} of the .*target=1e-4"):
        descend(bowl, 0, starts, **options, steps=2 * 10**9)
    kept = descend(bowl, 1e-9, starts, target=1e-4)
    assert (kept["steps_to_converge"] == 0).sum() == below


@pytest.mark.parametrize(("below", "count"), [(9, 9), (5, 11), (549, 1100), (10, 1100)])
def test_fewer_such_starts_run_as_with_that_target(below, count):
    starts = spread(below, count)
    assert descend(bowl, 0.1, starts).identical(descend(bowl, 0.1, starts, target=1e-4))


def test_a_finished_checkpoint_of_such_starts_needs_the_target_too(tmp_path):
    options = {"starts": spread(10, 10), "checkpoint": tmp_path}
    first = descend(bowl, 0.1, target=1e-4, **options)
    with pytest.raises(ValueError, match="already below"):
        descend(bowl, 0.1, **options)
    assert descend(bowl, 0.1, target=1e-4, **options).identical(first)
