"""A sweep under JAX's settings, and within the memory of its device."""

import contextlib
import functools
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import powergrad_optax as pg
from powergrad_optax import experiments
from powergrad_optax.experiments._runs import devices
from powergrad_optax.experiments._sweep import engine, plan
from tests.experiments.common import bowl, one_step
from tests.experiments.trials import small_trial

STARTS = np.float32([[1, 2], [3, -1]])


@pytest.fixture
def ran(monkeypatch):
    """The plan, the job and the executable of each chunk."""
    calls, run_job = [], engine.run_job

    def spy(plan, job, chunk, executable, *rest):
        calls.append(types.SimpleNamespace(plan=plan, job=job, executable=executable))
        return run_job(plan, job, chunk, executable, *rest)

    monkeypatch.setattr(engine, "run_job", spy)
    return calls


def devices_of(call):
    return jax.tree.leaves(call.executable.output_shardings)[0].device_set


@pytest.mark.cpu
def test_the_default_device_does_the_work(ran):
    data = jax.device_put(np.full(50, 3, "f"), jax.devices()[1])
    for device in jax.devices()[2:4]:
        with jax.default_device(device):
            assert_allclose(one_step(lambda p: bowl(p - data.mean())), 3)
        assert devices_of(ran[-1]) == {device}


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.cpu
def test_under_a_current_mesh(ran, axis_type):
    def misfit(p, data):
        return jnp.mean((p[0] - data) ** 2) + p[1] ** 2

    mesh = jax.make_mesh((2,), ("x",), (axis_type,), devices=jax.devices()[4:6])
    search = one_step(misfit, optax.lbfgs, args=np.arange(32.0))
    ran.clear()
    with jax.set_mesh(mesh):
        data = jnp.arange(32.0)
        split = jax.device_put(data, P("x"))
        for found in (
            one_step(misfit, args=(split,), mesh=mesh),
            one_step(lambda p: misfit(p, data)),
            one_step(lambda p: misfit(p, split)),
            one_step(lambda p: misfit(p, jax.device_put(data, P("x")))),
        ):
            assert_allclose(found, [[15.5, 0]] * 2, rtol=1e-6)
        assert len(ran[0].plan.workers.devices) == 2  # With args, the runs are spread.
        assert_allclose(one_step(lambda p: misfit(p, data), optax.lbfgs), search, 1e-5)
    assert {d for call in ran for d in devices_of(call)} == set(mesh.devices.flat)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float32, np.float64])
@pytest.mark.parametrize("size", [2, 20])
def test_strict_promotion(dtype, size):
    starts = np.ones((2, size), dtype)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        found = one_step(bowl, functools.partial(pg.h_nag, H=1), starts)
    assert_allclose(found, 0, atol=4 * float(jnp.finfo(dtype).eps))


@pytest.mark.parametrize(
    "setting",
    [jax.disable_jit, lambda: jax.debug_nans(True), lambda: jax.debug_infs(True)],
)
def test_debugging_settings(setting):
    with setting():
        assert_allclose(one_step(bowl), 0)


@pytest.mark.parametrize(
    ("setting", "impl"),
    [
        (contextlib.nullcontext, "rbg"),
        (lambda: jax.default_prng_impl("unsafe_rbg"), None),
        (contextlib.nullcontext, None),
        (lambda: jax.threefry_partitionable(False), None),
    ],
)
def test_random_keys_give_a_plain_loop_s_numbers(setting, impl):
    def noisy(learning_rate, key):
        return optax.noisy_sgd(learning_rate, key=jax.random.key(key, impl=impl))

    def step(key):
        tx = noisy(0.5, key)
        return STARTS[0] + tx.update(2 * STARTS[0], tx.init(STARTS[0]))[0]

    with setting():
        grid = {"learning_rate": 0.5, "key": [3, 4]}
        result = experiments.sweep(bowl, {"a": noisy}, grid, STARTS[:1], 1, None)
        want = [jax.jit(lambda key: step(key))(key) for key in grid["key"]]
    assert_allclose(result["final_point"].squeeze(), want, atol=1e-6)


def fit(p, t):
    return jnp.mean((p[0] * jnp.sin(p[1] * t) - t) ** 2)


@pytest.mark.parametrize("objective", [fit, lambda p, t: jax.checkpoint(fit)(p, t)])
@pytest.mark.cpu
def test_the_objective_s_temporaries_bound_a_block(ran, objective):
    t = np.linspace(0, 1, 200_000)
    one_step(objective, starts=np.ones((128, 2), "f"), args=(t,), threads=2)
    sizes = [call.executable.memory_analysis().temp_size_in_bytes for call in ran]
    assert t.size * 4 < max(sizes) < 50e6  # One copy for each start would be 100 MB.


@pytest.mark.cpu
def test_xla_follows_our_requests_for_speed(ran, monkeypatch):
    def chain(p):
        return jnp.sum(jnp.sin(p[1:] - p[:-1] ** 2))

    monkeypatch.setattr(plan, "_CPU_WIDTH", 2048)  # So wide that XLA would share it.
    one_step(chain, optax.adam, np.ones((4096, 60), "f"), threads=2)
    text = ran[0].executable.as_text()
    assert re.search(r"f32\[2048,60\]\{0,1\}.* while\(", text)
    assert 'outer_dimension_partitions":["' not in text


@pytest.mark.cpu
def test_a_trial_asks_xla_for_less_work_on_what_seldom_runs(monkeypatch):
    """XLA refuses an option that it does not know."""
    asked, compile_ = [], jax.stages.Lowered.compile

    def spy(lowered, compiler_options=None, **others):
        asked.append((compiler_options or {}).get("xla_backend_optimization_level"))
        return compile_(lowered, compiler_options, **others)

    monkeypatch.setattr(jax.stages.Lowered, "compile", spy)
    small_trial(
        loss=lambda p, batch, key: bowl(p - 0.123),
        init=lambda key: jnp.zeros(11),
        optimizers={"sgd": optax.sgd},
    )
    assert asked.count(1) == 2 and None in asked  # The model's start, and its gradient.


@pytest.mark.parametrize(("cores", "run_bytes", "threads"), [(3, 1, 3), (64, 10**9, 1)])
@pytest.mark.cpu
def test_threads_keep_within_a_container(monkeypatch, cores, run_bytes, threads):
    monkeypatch.setattr("joblib.cpu_count", lambda: cores)
    assert devices.count_threads(devices.find_workers(None, None), run_bytes) == threads


def test_an_integer_state_may_differ_between_runs():
    def factory(learning_rate):
        def update(grad, count, params):
            count = count + (params[0] > 2)
            return -learning_rate * count * grad / 4, count

        return optax.GradientTransformation(lambda params: jnp.int32(0), update)

    starts = np.float32([[1] * 5, [4] * 5])
    assert_allclose(one_step(bowl, factory, starts), [[1] * 5, [3] * 5])


def test_an_accelerator_gets_one_queue_of_wide_blocks_that_fit(ran):
    one_step(fit, starts=np.ones((2, 2), "f"), args=np.ones(1000))
    small, job = ran[0].plan, ran[0].job

    def sizes(memory):
        stats = {"bytes_limit": memory}
        gpu = types.SimpleNamespace(platform="tpu", memory_stats=lambda: stats)
        workers = devices.Workers((gpu, gpu), None)
        request = small.request._replace(points=np.ones((100_000, 2), "f"))
        threads = devices.count_threads(workers, 1)
        large = small._replace(
            request=request, workers=workers, threads=threads, chunk_size=100_000
        )
        return threads, plan.block_width(large, job)

    assert sizes(80e9) == (1, 100_000)
    assert 1000 < sizes(1e9)[1] < 2 * 1e9 / (4 * 4000)
