"""What `eval_params` and the orbit's helpers read from a state."""

import itertools
import pickle
from typing import Any, NamedTuple

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from flax.training.train_state import TrainState
from numpy.testing import assert_allclose

import powergrad_optax as pg
from tests.core import reference
from tests.core.cases import assert_close, readings, some_params, walk

TRACKED = optax.chain(pg.h_nag(0.01), pg.track_orbit())
WRAPPERS = {
    "chain": lambda tx: optax.chain(optax.identity(), optax.chain(tx)),
    "named_chain": lambda tx: optax.named_chain(("inner", tx)),
    "apply_if_finite": lambda tx: optax.apply_if_finite(tx, 1),
    "MultiSteps": lambda tx: optax.MultiSteps(tx, 1),
    "inject_hyperparams": lambda tx: optax.inject_hyperparams(lambda: tx)(),
    "flatten": optax.flatten,
    "masked": lambda tx: optax.chain(
        optax.masked(tx, {"w": True, "b": False}),
        optax.masked(tx, {"w": False, "b": True}),
    ),
    "split_real_and_imaginary": optax.contrib.split_real_and_imaginary,
    "flatten in partition": lambda tx: optax.partition(
        {0: optax.flatten(tx), 1: optax.flatten(tx)}, {"w": 0, "b": 1}
    ),
    "partition": lambda tx: optax.partition({0: tx, 1: tx}, {"w": 0, "b": 1}),
}


COPIES = [
    lambda state: state,
    jax.device_get,
    lambda state: pickle.loads(pickle.dumps(state)),
    flax.serialization.to_state_dict,  # Like a checkpoint restored without a template.
]


def all_readings(state, params):
    return {
        "point": pg.eval_params(state, params),
        "midpoint": pg.orbit_midpoint(state, params),
        "residual": pg.orbit_residual(state),
    }


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_points_are_recovered_through_wrappers_and_copies(wrapper):
    want = readings(*walk(TRACKED, some_params())[::-1])
    params, state = walk(WRAPPERS[wrapper](TRACKED), some_params())
    for copy, point in itertools.product(COPIES, [params, jax.device_get(params)]):
        got = all_readings(copy(state), point)
        chex.assert_trees_all_close(got, want, rtol=1e-6)


def test_eval_params_leaves_other_optimizers_parameters_alone():
    tx = optax.partition({0: pg.h_nag(0.1), 1: optax.sgd(0.1, 0.9)}, {"w": 0, "b": 1})
    params, state = walk(tx, some_params())
    theta = pg.eval_params(state, params)
    assert theta["b"] is params["b"]
    want = reference.trajectory(
        "h_nag", some_params()["w"], lambda _: 0.1, 3, gradient=lambda w: 2 * w
    )
    assert_allclose(theta["w"], want[-1], atol=1e-5)
    assert pg.eval_params(optax.adam(0.1).init(params), params) is params


def test_eval_params_of_an_nnx_optimizer():
    model = nnx.Linear(2, 2, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, pg.h_nag(0.25), wrt=nnx.Param)
    optimizer.update(model, optax.tree.ones_like(nnx.state(model, nnx.Param)))
    assert_allclose(model.bias[...], -0.25 * 1.99)
    nnx.update(model, pg.eval_params(optimizer.opt_state, nnx.state(model, nnx.Param)))
    assert_allclose(model.bias[...], -0.25, rtol=1e-6)


def test_eval_params_refuses_another_tree():
    state = pg.h_nag(0.1).init(some_params())
    with pytest.raises(ValueError, match="no leaf at 'b'"):
        pg.eval_params(state, {"w": np.zeros((8, 2))})
    with pytest.raises(ValueError, match=r"at 'b' has the shape \(1,\)"):
        pg.eval_params(state, some_params() | {"b": np.zeros(1)})
    state = optax.flatten(pg.h_nag(0.1)).init(some_params())
    with pytest.raises(ValueError, match="no leaves have 19 values"):
        pg.eval_params(state, {"w": np.zeros((8, 2))})


@pytest.mark.parametrize("wrap", [optax.chain, optax.flatten])
def test_every_helper_reads_an_nnx_optimizer(wrap):
    model = nnx.Linear(8, 2, rngs=nnx.Rngs(0))
    params, state = walk(TRACKED, nnx.state(model), 2)
    optimizer = nnx.Optimizer(model, wrap(TRACKED), wrt=nnx.Param)
    for _ in range(2):
        optimizer.update(model, optax.tree.scale(2, nnx.state(model)))
    for held in optimizer.opt_state, nnx.state(optimizer):
        got = all_readings(held, nnx.state(model))
        assert_close(*map(jax.tree.leaves, (got, all_readings(state, params))))


def test_dicts_for_states_are_read_beside_named_tuples():
    """A restored NNX optimizer with groups keeps its `MaskedNode`s."""
    params, state = walk(TRACKED, some_params())
    want = all_readings(state, params)
    mixed = {"a": flax.serialization.to_state_dict(state), "b": optax.MaskedNode()}
    assert_close(all_readings(mixed, params), want)
    with_stream = params | {"count": np.uint32(3)}  # As NNX's random streams have.
    assert_close(pg.orbit_midpoint(mixed, with_stream)["w"], want["midpoint"]["w"])


@pytest.mark.parametrize(
    ("sizes", "group", "is_clear"),
    [
        ([4, 4, 3, 0], [0, 1, 3], True),
        ([2**n for n in range(12)], [1, 4, 11], True),
        ([3, 3], [0], False),
        ([1, 2, 3], [2], False),
    ],
)
def test_a_flattened_group_is_found_by_its_size_or_refused(sizes, group, is_clear):
    params = [np.zeros(size, "f") for size in sizes]
    mask = [i in group for i in range(len(sizes))]
    tx = optax.masked(optax.flatten(pg.h_nag(0.1)), mask)
    shapes = jax.eval_shape(tx.init, params)
    state = jax.tree.map(lambda x: np.arange(x.size, dtype="f") + 1, shapes)
    if is_clear:
        point = pg.eval_params(state, params)
        assert all(point[i] is p for i, p in enumerate(params) if i not in group)
        point = [point[i] for i in group]
    else:
        with pytest.raises(ValueError, match="several sets of parameters"):
            pg.eval_params(state, params)
        point = pg.eval_params(state, [params[i] for i in group])
    assert_allclose(np.concatenate(point), -jax.tree.leaves(state)[0])


def test_flattened_leaves_keep_their_dtypes_and_integers_their_values():
    params = [jnp.ones(2, jnp.bfloat16), jnp.ones(2), jnp.array([2**24 + 1])]
    tx = optax.flatten(pg.h_nag(0.5, momentum=0.5))
    _, state = tx.update([*params[:2], jnp.zeros(1)], tx.init(params))
    with jax.numpy_dtype_promotion("strict"):
        point = pg.eval_params(state, params)
    chex.assert_trees_all_equal_dtypes(point, params)
    assert [p.tolist() for p in point] == [[1.25, 1.25], [1.25, 1.25], [2**24 + 1]]


def test_a_flattened_state_exports_with_symbolic_sizes():
    def point(params):
        return all_readings(*walk(optax.flatten(TRACKED), params, 1)[::-1])

    shapes = jax.export.symbolic_args_specs(some_params(), {"w": "n, 2", "b": "k"})
    exported = jax.export.export(jax.jit(point))(shapes)
    assert_close(exported.call(some_params()), point(some_params()))


def test_complex_parameters_may_be_split():
    params = jnp.array([0, 3 - 4j, 1j])
    tx = optax.contrib.split_real_and_imaginary(pg.h_nag(0.1, H=1))
    got, want = (walk(t, params)[::-1] for t in (tx, pg.h_nag(0.1, H=1)))
    assert_close(pg.eval_params(*got), pg.eval_params(*want))


def test_a_parameter_may_be_called_lookahead():
    params = {"lookahead": jnp.ones(3)}
    state = flax.serialization.to_state_dict(optax.adam(0.1).init(params))
    assert pg.eval_params(state, params) is params


def test_the_adversary_of_sam_does_not_move_the_point():
    tx = optax.contrib.sam(optax.sgd(0.1), pg.h_nag(0.1), reset_state=False)
    params, state = walk(tx, some_params(), 2)
    assert pg.eval_params(state, params) is params


def test_the_factor_of_reduce_on_plateau_is_allowed_for():
    plateau = optax.contrib.reduce_on_plateau()
    tx = optax.chain(pg.h_nag(0.04), pg.track_orbit(), plateau)
    *first, last = tx.init(some_params())
    params, state = some_params(), (*first, last._replace(scale=jnp.float32(0.25)))
    for _ in range(3):
        updates, state = tx.update(optax.tree.scale(2, params), state, value=1.0)
        params = optax.apply_updates(params, updates)
    got = readings(state, params)
    want = readings(*walk(TRACKED, some_params())[::-1])
    assert_close([got["point"], got["midpoint"]], [want["point"], want["midpoint"]])


ORDERS = [
    optax.chain,
    lambda a, b: optax.named_chain(("z", a), ("a", b)),
    lambda a, b: optax.chain(optax.apply_if_finite(a, 1), optax.chain(b)),
]


def restored(state, path):
    """The forms in which a state may come back from a checkpoint with no template."""
    with ocp.StandardCheckpointer() as saver:
        saver.save(path, {"state": state})
        saver.wait_until_finished()
        return saver.restore(path)["state"], flax.serialization.to_state_dict(state)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("read", [pg.eval_params, pg.orbit_midpoint])
def test_whatever_follows_is_refused(order, read):
    params = some_params()
    for other in (
        optax.scale_by_schedule(lambda _: 0.5),
        optax.ema(0.9),
        optax.scale(0.5),
        optax.freeze({"w": True, "b": False}),
        pg.h_gd(0.1),
    ):
        state = order(TRACKED, other).init(params)
        for form in state, flax.serialization.to_state_dict(state):
            with pytest.raises(ValueError, match="ut it before"):
                read(form, params)
        assert_close(read(order(other, TRACKED).init(params), params), params)


def test_a_restored_chain_keeps_its_order(tmp_path):
    before = optax.chain(*[optax.scale(1.0)] * 10, pg.h_nag(0.1))
    params, state = walk(before, some_params())
    for form in restored(state, tmp_path / "before"):
        assert_close(pg.eval_params(form, params), pg.eval_params(state, params))
    after = optax.chain(pg.h_nag(0.1), optax.scale(0.5)).init(params)
    for form in restored(after, tmp_path / "after"):
        with pytest.raises(ValueError, match="h_nag"):
            pg.eval_params(form, params)


def test_a_second_tracker_is_refused():
    state = optax.chain(TRACKED, pg.track_orbit()).init(some_params())
    with pytest.raises(ValueError, match="OrbitState"):
        pg.orbit_midpoint(state, some_params())


@pytest.mark.parametrize("copy", COPIES)
def test_chained_masks_must_be_shown_apart(copy):
    w, b, both = (
        {"w": x, "b": y} for x, y in [(True, False), (False, True), (True,) * 2]
    )

    def point(other, mask):
        tx = optax.chain(optax.masked(pg.h_nag(0.1), w), optax.masked(other, mask))
        params, state = walk(tx, some_params())
        return pg.eval_params(copy(state), params)["w"]

    want = pg.eval_params(*walk(pg.h_nag(0.1), some_params())[::-1])["w"]
    assert_close(point(optax.adam(0.1), b), want)
    nested = optax.chain(optax.masked(optax.adam(0.1), b), optax.scale(0.5))
    for other, mask in (optax.adam(0.1), both), (optax.scale(0.5), b), (nested, both):
        with pytest.raises(ValueError, match=r"optax\.partition"):
            point(other, mask)


class Halved(NamedTuple):
    inner_state: Any


def test_a_wrapper_that_may_rescale_the_update_is_refused():
    params = some_params()
    state = optax.contrib.mechanize(pg.h_nag(0.1)).init(params)
    for form, name in (
        (state, "MechanicState"),
        (flax.serialization.to_state_dict(state), "dict"),
        (Halved(pg.h_nag(0.1).init(params)), "Halved"),
    ):
        with pytest.raises(ValueError, match=name):
            pg.eval_params(form, params)


def test_a_pure_nnx_dict_and_a_train_state_are_read():
    model, tx = nnx.Linear(8, 2, rngs=nnx.Rngs(0)), optax.apply_if_finite(TRACKED, 1)
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
    optimizer.update(model, nnx.state(model))
    params = nnx.to_pure_dict(nnx.state(model))
    want = nnx.to_pure_dict(pg.eval_params(optimizer.opt_state, nnx.state(model)))
    pure = nnx.to_pure_dict(nnx.state(optimizer))
    for state, point in itertools.product([pure, optimizer], [params, model]):
        assert_close(*map(jax.tree.leaves, (pg.eval_params(state, point), want)))
    train = TrainState.create(apply_fn=None, params=params, tx=tx)
    train = train.apply_gradients(grads=params)
    assert_close(*(pg.eval_params(x, params) for x in (train, train.opt_state)))


def test_conditionally_mask_is_read_and_conditionally_transform_is_refused():
    masked, passed = (
        walk(wrap(TRACKED, lambda n: n < 2), some_params(), steps)[::-1]
        for wrap, steps in [
            (optax.conditionally_mask, 2),
            (optax.conditionally_transform, 3),
        ]
    )
    assert_close(
        all_readings(*masked), all_readings(*walk(TRACKED, some_params(), 2)[::-1])
    )
    # As a dict, it has the keys of the other.
    for copy, read in itertools.product(COPIES, [pg.eval_params, pg.orbit_midpoint]):
        with pytest.raises(ValueError, match="wrapper"):
            read(copy(passed[0]), passed[1])


FREE = optax.contrib.schedule_free(optax.sgd(0.1), 0.1, b1=0.8)


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_schedule_free_optimizer_gives_its_average(wrapper):
    plain, state = walk(FREE, some_params())
    want = optax.contrib.schedule_free_eval_params(state, plain)
    assert not np.allclose(want["w"], plain["w"], rtol=0.01)
    params, state = walk(WRAPPERS[wrapper](FREE), some_params())
    for copy in COPIES:
        assert_close(pg.eval_params(copy(state), params), want)


def test_a_batch_of_schedule_free_states():
    params, state = jax.vmap(lambda p: walk(FREE, p))(jnp.arange(6.0).reshape(3, 2, 1))
    want = jax.vmap(optax.contrib.schedule_free_eval_params)(state, params)
    chex.assert_trees_all_close(pg.eval_params(state, params), want)


def test_the_average_of_an_nnx_optimizer():
    model = nnx.Linear(2, 3, rngs=nnx.Rngs(0))
    want = optax.contrib.schedule_free_eval_params(*walk(FREE, nnx.state(model))[::-1])
    optimizer = nnx.Optimizer(model, FREE, wrt=nnx.Param)
    for _ in range(3):
        optimizer.update(model, optax.tree.scale(2, nnx.state(model)))
    whole = nnx.state(optimizer)
    for state in optimizer, optimizer.opt_state, whole, nnx.to_pure_dict(whole):
        got = pg.eval_params(state, nnx.state(model))
        assert_close(jax.tree.leaves(got), jax.tree.leaves(want))
