"""What the tests of `experiments` share."""

import contextlib
import socket
import subprocess
import sys

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import powergrad_optax as pg
from powergrad_optax import experiments

BEALE = experiments.LANDSCAPES["beale"]


def bowl(p):
    return (p**2).sum()


def small_sweep(**changes):
    """52 float64 runs, of which some converge, some diverge and some do neither."""
    arguments = {
        "objective": BEALE,
        "optimizers": {"sgd": optax.sgd, "h-adam": pg.h_adam},
        "grid": {"learning_rate": [0.005, 0.05]},
        "starts": BEALE.sample(13),
        "steps": 500,
        "target": 1e-2,
        "record_at": [0, 7, 500],
        "record_paths": True,
    }
    return experiments.sweep(**arguments | changes)


def assert_same_runs(a, b):
    """Outcomes exactly; numbers up to rounding, where the run did not blow up."""
    assert a["outcome"].equals(b["outcome"])
    assert a["steps_to_converge"].equals(b["steps_to_converge"])
    for name in "final_value", "final_point", "value", "path":
        x, y = (r[name].where(r["outcome"] != "diverged") for r in (a, b))
        np.testing.assert_allclose(x, y, rtol=1e-7, atol=1e-10)


def plain_loop(objective, tx, starts, steps, target):
    """For each start: the step of convergence, the last value and the last point."""
    tx = optax.with_extra_args_support(tx)

    @jax.jit
    def update(params, state):
        point = pg.eval_params(state, params)
        if isinstance(state, optax.contrib.ScheduleFreeState):
            point = optax.contrib.schedule_free_eval_params(state, params)
        value, grad = jax.value_and_grad(objective)(params)
        updates, state = tx.update(
            grad, state, params, value=value, grad=grad, value_fn=objective
        )
        params = optax.apply_updates(params, updates)
        return objective(point), ravel_pytree(point)[0], params, state

    for params in starts:
        state = tx.init(params)
        for t in range(steps + 1):  # noqa: B007
            value, point, params, state = update(params, state)
            if float(value) < target:
                break
        yield t if value < target else np.inf, value, point


def assert_matches(result, runs):
    steps, values, points = zip(*runs, strict=True)
    np.testing.assert_array_equal(result["steps_to_converge"], steps)
    assert_allclose(result["final_value"], values, rtol=1e-7)
    assert_allclose(result["final_point"], points, rtol=1e-7)
    want = np.where(np.isfinite(steps), "converged", "out of steps")
    assert result["outcome"].values.tolist() == want.tolist()


def one_step(objective, factory=optax.sgd, starts=((1.0, 2.0), (3.0, -1.0)), **options):
    """The points after it. At this rate, descent on `bowl(p - c)` lands on c."""
    grid = {"learning_rate": 0.5}
    result = experiments.sweep(
        objective, {"a": factory}, grid, starts, 1, None, **options
    )
    return result["final_point"].values[0, 0]


@contextlib.contextmanager
def count_compilations():
    events, active = [], [True]

    def listen(event, *_, **__):
        if active and event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        active.clear()


DISTRIBUTED = """
import sys, jax
rank, port, folder, devices = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(devices))
address = f"127.0.0.1:{port}"
jax.distributed.initialize(
    address, 2, int(rank), cluster_detection_method="deactivate",
    coordinator_bind_address=address, initialization_timeout=120,
)
"""


def run_in_two_processes(program, folder, devices=1):
    """Under `jax.distributed`. The program may use `jax`, `rank` and `folder`."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    command = [sys.executable, "-c", DISTRIBUTED + program]
    processes = [
        subprocess.Popen([*command, rank, port, folder, str(devices)]) for rank in "01"
    ]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
