"""`sweep` against a plain loop. The rates are small enough not to be chaotic: where
they are, the order of rounding decides a run's fate, and no two programs agree."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import pytest
from numpy.testing import assert_allclose

import powergrad_optax as pg
from powergrad_optax.experiments import Landscape, sweep
from tests.experiments.common import (
    BEALE,
    assert_matches,
    assert_same_runs,
    bowl,
    count_compilations,
    plain_loop,
    small_sweep,
)

RATES = {"learning_rate": [0.002, 0.01]}
KINDS = {
    "ours": (pg.h_adam, RATES | {"H": [0.5, 1]}),
    "look-ahead": (pg.h_nag, RATES | {"momentum": [0.9]}),
    "scheduled H": (pg.ht_adam, RATES),
    "a flag": (optax.sgd, RATES | {"momentum": [0.8], "nesterov": [False, True]}),
    "clipped": (
        lambda learning_rate: optax.chain(
            optax.clip_by_global_norm(1.0), optax.sgd(learning_rate)
        ),
        RATES,
    ),
    "lamb": (optax.lamb, RATES),
    "lbfgs": (optax.lbfgs, {"memory_size": [3]}),
    "polyak": (optax.polyak_sgd, {"max_learning_rate": [0.001, 0.01]}),
    "scheduled rate": (
        lambda learning_rate: optax.adam(
            optax.cosine_decay_schedule(learning_rate, 250)
        ),
        RATES,
    ),
    "random keys": (optax.noisy_sgd, RATES | {"key": [0, 1]}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_equals_a_plain_loop(x64, kind):
    factory, grid = KINDS[kind]
    starts = np.array([[1, 1], [2.5, 0.2], [0.5, -1], [3, 0.5], [2, 0.6]])
    result = sweep(BEALE, {kind: factory}, grid, starts, 300, target=0.02)
    assert result["steps_to_converge"].dims == ("optimizer", *grid, "start")
    assert len(np.unique(result["steps_to_converge"])) > 2
    for values in itertools.product(*grid.values()):
        cell = dict(zip(grid, values, strict=True))
        runs = plain_loop(BEALE, factory(**cell), starts, 300, 0.02)
        assert_matches(result.sel(optimizer=kind, **cell), runs)


def test_a_pytree_objective(x64):
    def objective(p):
        return bowl(p["w"] @ p["v"] - 1) + p["b"] ** 2

    rng = np.random.default_rng(0)
    starts = {
        "w": rng.normal(size=(3, 2, 3)),
        "v": rng.normal(size=(3, 3)),
        "b": [1, 2, 0],
    }
    # Nearer the minimum, LAMB is chaotic: two ulp in a start move the fifth digit.
    result = sweep(
        objective, {"lamb": optax.lamb}, {"learning_rate": 0.01}, starts, 250, 0.5
    )
    each = [{k: np.float64(x[i]) for k, x in starts.items()} for i in range(3)]
    assert_matches(
        result.squeeze(), plain_loop(objective, optax.lamb(0.01), each, 250, 0.5)
    )
    assert (
        result["start_point"].sel(coordinate="w[1, 2]", start=2) == starts["w"][2, 1, 2]
    )


@pytest.mark.parametrize(
    "layout",
    [
        {"chunk_size": 1},
        {"chunk_size": 7, "threads": 3},
        pytest.param({"mesh": 8}, marks=pytest.mark.cpu),
        pytest.param(
            {"mesh": 3, "chunk_size": 11, "threads": 2}, marks=pytest.mark.cpu
        ),
    ],
)
def test_the_layout_changes_no_outcome(layout):
    if "mesh" in layout:
        layout = layout | {
            "mesh": jax.sharding.Mesh(jax.devices()[: layout["mesh"]], "x")
        }
    want = small_sweep(threads=1)
    assert set(want["outcome"].values.flat) == {"converged", "diverged", "out of steps"}
    assert_same_runs(small_sweep(**layout), want)


@pytest.mark.cpu
def test_many_blocks_on_a_mesh_of_two_axes():
    common = {"optimizers": {"h-adam": pg.h_adam}, "starts": BEALE.sample(1237)}
    want = small_sweep(**common, chunk_size=500)
    assert_same_runs(small_sweep(**common, threads=1), want)
    mesh = jax.sharding.Mesh(np.reshape(jax.devices()[:4], (2, 2)), ("x", "y"))
    assert_same_runs(small_sweep(**common, threads=1, mesh=mesh), want)


def test_one_compilation_for_numbers_and_one_for_each_flag():
    def objective(p):
        return 0.987 * bowl(p)

    def run(grid):
        with count_compilations() as events:
            sweep(
                objective,
                {"sgd": optax.sgd},
                grid,
                np.ones((3, 2), "f"),
                5,
                chunk_size=4,
            )
        return len(events)

    grid = {"learning_rate": [0.1, 0.2, 1], "momentum": [0.1, 0.9]}
    assert run(grid | {"nesterov": [True, False]}) == 2
    assert run(grid | {"nesterov": [True, False]}) == 0
    assert run(grid) == 0  # The same program as with nesterov=False.
    assert run({"learning_rate": grid["learning_rate"]}) == 1
    assert run(grid | {"learning_rate": [0.3, 0.4, 0.5]}) == 0


def test_functions_that_read_changed_values_are_traced_anew():
    def objective(p):
        return bowl(p - centre) * scale

    def factory(learning_rate):
        return optax.sgd(learning_rate * gain)

    def step():
        grid = {"learning_rate": 0.5}
        result = sweep(objective, {"sgd": factory}, grid, np.zeros((1, 2)), 1, None)
        return result["final_point"].values.ravel().tolist()

    centre, scale, gain = np.array([1.0, 2.0]), 1.0, 1.0
    assert step() == [1, 2]
    centre[0] = 5
    assert step() == [5, 2]
    scale = 0.5
    assert step() == [2.5, 1]
    gain = 4.0
    assert step() == [10, 4]


def test_a_repeated_sweep_of_our_optimizers_compiles_nothing():
    small_sweep()
    with count_compilations() as events:
        small_sweep()
    assert not events


def test_float32_grids_and_float64_frames_keep_their_values():
    starts = pandas.DataFrame(BEALE.sample(13))
    result = small_sweep(
        grid={"learning_rate": jnp.array([0.005, 0.05])}, starts=starts
    )
    assert result.identical(small_sweep())


def sgd(objective, rates, starts, **options):
    grid = {"learning_rate": rates}
    return sweep(objective, {"sgd": optax.sgd}, grid, starts, **options).squeeze(
        "optimizer"
    )


def test_divergence_touches_no_other_run():
    result = sgd(bowl, [0.25, 1, 100], [[1.0], [0.0]], steps=300)
    assert result["outcome"].values.tolist() == [
        ["converged", "converged"],
        ["out of steps", "converged"],
        ["diverged", "converged"],
    ]
    assert result["steps_to_converge"].values.tolist() == [
        [7, 0],
        [np.inf, 0],
        [np.inf, 0],
    ]
    assert result["final_point"].sel(learning_rate=0.25, start=0) == 2.0**-7


@pytest.mark.parametrize(
    ("objective", "rate"),
    [
        (lambda p: jnp.sqrt(p[0]), 10),  # NaN
        (lambda p: 1e3 * jnp.exp(-p[0]), 1e38),  # A value of 0, at infinity
    ],
)
def test_a_non_finite_run_never_counts_as_converged(objective, rate):
    result = sgd(objective, rate, [[1.0]], steps=5, record_at=[0, 5]).squeeze()
    assert result["outcome"] == "diverged"
    assert result["steps_to_converge"] == np.inf
    assert np.isfinite(result["value"]).values.tolist() == [True, False]


def test_the_logarithm_of_a_perfect_fit_has_converged():
    result = sgd(lambda p: jnp.log(p[0]), 1, [[1.0]], steps=5, target=-50).squeeze()
    assert (result["steps_to_converge"], result["final_value"]) == (1, -np.inf)


@pytest.mark.parametrize("at", [0, 199, 200, 201, 450])
def test_touching_the_target_for_one_step_counts(at):
    def walk(learning_rate):
        return optax.stateless(lambda g, _: jnp.full_like(g, learning_rate))

    grid, starts = {"learning_rate": 1.0}, [[-at], [-451]]
    result = sweep(bowl, {"walk": walk}, grid, starts, 450, 0.5).squeeze()
    assert result["steps_to_converge"].values.tolist() == [at, np.inf]
    assert result["final_point"].values.tolist() == [0, -1]


def test_records_hold_or_go_on_past_convergence():
    at = [0, 1, 7, 8, 30]
    options = {"steps": 30, "record_at": at, "record_paths": True}
    held = sgd(bowl, 0.25, [[1.0]], **options).squeeze()
    going = sgd(bowl, 0.25, [[1.0]], **options, stop_at_target=False).squeeze()
    assert held["step"].values.tolist() == at
    assert held["path"].values.tolist() == [0.5 ** min(t, 7) for t in at]
    assert going["path"].values.tolist() == [0.5**t for t in at]
    assert going["value"].values.tolist() == [0.25**t for t in at]
    assert going.drop_dims("step").equals(held.drop_dims("step"))


@pytest.mark.parametrize(
    ("starts", "dtype"),
    [
        (2, "float32"),
        (np.int64(2), "float32"),
        ([[1, 2], [3, 4]], "float32"),
        (((1.0, 2.0), (3.0, 4.0)), "float32"),
        (np.ones((2, 2), int), "float32"),
        (jnp.ones((2, 2)), "float32"),
        ([np.ones(2), np.zeros(2)], "float64"),
        (np.ones((2, 2)), "float64"),
        (np.ones((2, 2), jnp.bfloat16), "bfloat16"),
    ],
)
def test_the_starts_set_the_dtype(starts, dtype):
    seen = set()

    def objective(p):
        seen.add(p.dtype.name)
        return bowl(p)

    result = sgd(Landscape(objective, [(-1, 1)] * 2), 0.25, starts, steps=1e2)
    assert seen == {dtype} == {result.attrs["dtype"]}
    assert (result["outcome"] == "converged").sum() == 2
    assert jnp.ones(1).dtype == jnp.float32


def test_ways_to_write_a_grid():
    def steps(rates):
        result = sgd(bowl, rates, [[1.0]], steps=20)["steps_to_converge"]
        return result.squeeze("start").to_series().to_dict()

    for rates in 0.25, np.float32(0.25), (0.25,), np.array([0.25]), jnp.array([0.25]):
        assert steps(rates) == {0.25: 7}
    assert steps(range(1, 2)) == {1: np.inf}
    assert steps({"flat": optax.constant_schedule(0.25), "big": 0.5}) == {
        "flat": 7,
        "big": 1,
    }


def test_the_seed_sets_the_starts():
    a, b, c = (small_sweep(starts=5, seed=seed) for seed in (1, 1, 2))
    assert a.identical(b)
    assert (a["start_point"] != c["start_point"]).all()
    assert (a.attrs["seed"], a.attrs["jax_version"]) == (1, jax.__version__)


def on_host(x):
    return jax.pure_callback(np.asarray, x, jax.lax.stop_gradient(x))


def unbatchable(p):
    return bowl(p * on_host(p))


def without_a_gradient(p):
    return jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, bowl(p))


SGD = optax.sgd(0.1)
HOST_STEP = optax.stateless(lambda g, _: on_host(g))


@pytest.mark.filterwarnings("ignore:.*lookahead")
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": {}}, "grid must map"),
        ({"grid": [0.1]}, "grid must map"),
        ({"grid": {"learning_rate": []}}, r"grid\['learning_rate'\] is empty"),
        ({"grid": {"learning_rate": [np.nan]}}, "learning_rate.*NaN"),
        ({"grid": {"learning_rate": [1, 1.0]}}, "learning_rate.*repeats"),
        ({"grid": {"learning_rate": 1, "H": 1}}, r"optimizers\['sgd'\].*'H'"),
        ({"grid": {"lr": 1}}, "grid.*'lr'"),
        ({"grid": {"start": 1}}, "grid.*'start'"),
        (
            {"optimizers": {"h": pg.h_gd}, "grid": {"learning_rate": 1, "H": [1, -1]}},
            "H must",
        ),
        (
            {"optimizers": {"a": optax.adam}, "grid": {"learning_rate": 1, "b1": "x"}},
            "'b1': 'x'",
        ),
        (
            {"optimizers": {"a": optax.adam(0.1)}},
            r"optimizers\['a'\] must be a factory",
        ),
        ({"optimizers": {"a": lambda learning_rate: 3}}, "must return an optimizer"),
        ({"optimizers": optax.adam}, "optimizers must map"),
        ({"optimizers": {}}, "optimizers must map"),
        ({"objective": "beale"}, "objective must be a function"),
        ({"objective": lambda p: p}, r"objective must return a real scalar.*\(2,\)"),
        ({"objective": lambda p: np.sin(p[0])}, "objective cannot be traced"),
        ({"objective": bowl, "starts": 5}, "starts=5 needs a domain"),
        ({"starts": np.ones((4, 3))}, r"starts must .*\(count, 2\)"),
        ({"starts": [1.0, 2.0]}, r"starts must .*\(count, 2\)"),
        ({"starts": [[1.0, 2.0], [3.0]]}, "starts has points of unequal"),
        ({"starts": [[1, 2], [3, np.nan]]}, "starts has NaN or infinity in point 1"),
        ({"starts": np.ones((2, 2), complex)}, "starts must hold real"),
        ({"starts": np.ones((0, 2))}, "starts must"),
        ({"starts": None}, "starts must"),
        ({"starts": 0}, "starts must"),
        ({"starts": 10**12}, r"4,000,000,000,000 runs .* GB.* max_bytes of 4 GB"),
        ({"steps": -1}, "steps must"),
        ({"steps": 2**31}, "steps must"),
        ({"target": np.nan}, "target must"),
        ({"seed": 0.5}, "seed must"),
        ({"record_at": [501]}, "record_at must"),
        ({"record_at": None}, "need record_at"),
        ({"chunk_size": 0}, "chunk_size must"),
        ({"threads": "2"}, "threads must"),
        ({"mesh": 2}, "mesh must"),
        ({"objective": lambda p: p[2] ** 2}, "needs larger points"),
        ({"objective": lambda p: 1}, "objective must return a real scalar"),
        ({"objective": unbatchable}, "^objective cannot be batched.*vmap_method"),
        ({"objective": without_a_gradient}, "^objective cannot be differentiated"),
        (
            {"optimizers": {"a": lambda learning_rate: optax.lookahead(SGD, 5, 0.5)}},
            r"optimizers\['a'\].*its own kind of parameters",
        ),
        (
            {"optimizers": {"a": lambda learning_rate: HOST_STEP}},
            r"^optimizers\['a'\] cannot be batched",
        ),
        (
            {"objective": bowl, "starts": {"w": np.ones((2, 2)), "act": jnp.tanh}},
            r"starts\['act'\] is <",
        ),
        (
            {"objective": bowl, "starts": {"w": np.ones((2, 2)), "depth": 3}},
            r"starts\['depth'\] of shape \(\)",
        ),
        ({"args": (1.0, {"kind": "l2"})}, r"args\[1\]\['kind'\] is 'l2'"),
        ({"args": (np.ones(2),)}, "objective cannot be traced.* and 1 args"),
        (
            {"args": np.array([2**40]), "starts": np.ones((2, 2), "f")},
            r"args\[0\] has values too large for int32",
        ),
        ({"checkpoint": True}, "checkpoint must name a folder"),
    ],
)
def test_bad_input_is_named_before_anything_compiles(changes, message):
    with (
        count_compilations() as events,
        pytest.raises((TypeError, ValueError), match=message),
    ):
        small_sweep(**changes)
    assert not events


def test_a_state_may_widen_as_in_a_plain_loop():
    def summing(learning_rate):
        def update(grad, total, params=None):
            return -learning_rate * (total + grad), total + grad

        return optax.GradientTransformation(lambda p: jnp.zeros(p.shape, int), update)

    starts = np.float32([[0.3]])
    result = sweep(bowl, {"a": summing}, {"learning_rate": 0.1}, starts, 2, None)
    assert_allclose(result["final_point"].item(), 0.24 - 0.1 * (0.6 + 0.48), rtol=1e-6)


@pytest.mark.parametrize("kind", ["look-ahead", "line search", "go on"])
def test_a_run_that_has_ended_is_evaluated_nowhere_new(x64, kind):
    factory = {
        "look-ahead": functools.partial(pg.h_nag, H=1),
        "line search": lambda learning_rate: optax.chain(
            optax.sgd(learning_rate, momentum=0.9),
            optax.scale_by_backtracking_linesearch(3),
        ),
        "go on": optax.sgd,
    }[kind]
    seen = []

    def objective(p):
        jax.debug.callback(lambda p: seen.append(p[0].item()), p)
        return jnp.exp(-p[0]) + p[1] ** 2

    options = {"record_at": [30], "stop_at_target": kind != "go on"}
    grid, starts = {"learning_rate": 1.0}, [[1.5, 0], [-800, 0]]
    result = sweep(objective, {"a": factory}, grid, starts[:1], 30, 0.2, **options)
    jax.effects_barrier()
    assert result["steps_to_converge"].item() == 1
    if kind == "go on":  # A converged run goes on, and only a diverged one stays.
        assert max(seen) > 3
        seen.clear()
        sweep(objective, {"a": factory}, grid, starts, 30, 0.2, **options)
        jax.effects_barrier()
        assert max(seen) < 4 and min(seen) == -800
    else:
        assert_allclose(sorted(set(np.round(seen, 12))), [1.5, 1.5 + np.exp(-1.5)])


def test_the_last_step_is_not_overshot():
    seen = []

    def objective(p):
        jax.debug.callback(lambda p: seen.append(p.item()), p)
        return 10 - p[0]

    sweep(
        objective,
        {"a": pg.h_nag},
        {"learning_rate": 1, "momentum": 0.5},
        [[0]],
        1,
        None,
    )
    jax.effects_barrier()
    assert set(seen) == {0, 1}
