"""`h_soap` against its rule, and against the faults that other SOAPs have had."""

import functools
import pickle
import re

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx, serialization
from numpy.testing import assert_allclose

import powergrad_optax as pg
from powergrad_optax._soap import bases
from tests.core import reference


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def soap(H=-0.5, **keywords):
    """Its updates are the rule's steps."""
    return pg.h_soap(-1.0, H, **keywords)


DEFAULT = soap()


def scan(tx, gradients):
    """The update for each gradient along the first axis, and the state after it."""

    def step(state, g):
        updates, state = tx.update(g, state)
        return state, (updates, state[0])

    first = tx.init(jax.tree.map(lambda g: g[0], gradients))
    return jax.lax.scan(step, first, gradients)[1]


follow = jax.jit(scan, static_argnums=0)


def steps(tx, gradients):
    return np.asarray(follow(tx, gradients)[0])


def bases_of(states):
    """For each step, as the reference takes them."""
    return [
        {axis: np.asarray(rows[t]).T for axis, rows in states.bases.items()}
        for t in range(len(states.count))
    ]


def norms(x):
    return np.linalg.norm(x.reshape(len(x), -1), axis=1)


@pytest.mark.parametrize("kind", [float, complex])
def test_the_rule_through_several_renewals(x64, kind):
    g = normal(35, 6, 6) + (1j * normal(35, 6, 6, seed=1) if kind is complex else 0)
    exponents = [-1, -0.5, 0, 0.3, 1]
    found = jax.jit(jax.vmap(lambda H: scan(soap(H), g)[0]))(jnp.array(exponents))
    for H, got in zip(exponents, found, strict=True):
        assert_allclose(got, reference.soap(g, H), atol=1e-9)
    assert_allclose(steps(DEFAULT, g), found[1], atol=1e-9)


@pytest.mark.parametrize(
    ("b1", "b2", "frequency"), [(0.9, 0.999, 2), (0.99, 0.8, 1), (0, 0, 3)]
)
@pytest.mark.parametrize("nesterov", [True, False])
def test_the_rule_with_other_settings_and_a_schedule(x64, b1, b2, frequency, nesterov):
    def H(count):
        return 1 - count / 8

    g = normal(16, 5, 5) + normal(5, 5, seed=1)  # Some directions are steady.
    settings = {"b1": b1, "b2": b2, "nesterov": nesterov}
    got = steps(soap(H, **settings, precondition_frequency=frequency), g)
    assert_allclose(
        got, reference.soap(g, H, **settings, frequency=frequency), atol=1e-8
    )


def test_the_rule_where_some_gradients_are_zero(x64):
    g = normal(35, 6, 6)
    g[:14, 2], g[:, :, 4], g[[7, 20, 21]] = 0, 0, 0
    got, states = follow(DEFAULT, g)
    assert_allclose(got, reference.soap(g, -0.5, given=bases_of(states)), atol=1e-9)


def test_float32_follows_float64_from_the_first_step():
    g = np.float32(normal(35, 6, 6))
    got, want = steps(DEFAULT, g), reference.soap(g, -0.5)
    assert not got[0].any()
    assert (norms(got - want)[1:] < 1e-3 * norms(want)[1:]).all()


@pytest.mark.parametrize("shape", [(), (1,), (5,), (3, 7), (2, 1, 3, 9), (9, 4)])
def test_the_rule_for_other_shapes(x64, shape):
    """The first renewal comes when each factor has full rank, and so one order."""
    g = normal(35, *shape)
    got, states = follow(soap(max_precond_dim=7), g)
    assert list(states.bases) == [a for a, n in enumerate(shape) if 2 <= n <= 7]
    want = reference.soap(g, -0.5, longest=7, given=bases_of(states))
    assert_allclose(got, want, atol=1e-9)


@pytest.mark.parametrize("shape", [(40,), (3, 50), (2, 3, 30)])
def test_the_bases_of_factors_of_low_rank(x64, shape):
    g = normal(12, *shape)
    _, states = follow(DEFAULT, g)
    used = bases_of(states)
    for axis, n in enumerate(shape):
        rows = np.moveaxis(g, axis + 1, 1).reshape(12, n, -1)
        each = rows @ rows.swapaxes(1, 2)
        first, kept, renewed = (used[t][axis] for t in (1, 10, 11))
        assert (first == kept).all()
        for Q in first, renewed:
            assert_allclose(Q.T @ Q, np.eye(n), atol=1e-12)
        values = np.linalg.eigvalsh(each[0])[::-1]
        assert_allclose(first.T @ each[0] @ first, np.diag(values), atol=1e-10)
        # Q is from the QR of A if QᵀA is triangular.
        product = np.tensordot(0.95 ** np.arange(10, -1, -1), each[:11], 1) @ first
        product = product[:, np.argsort(-np.sum(first * product, 0))]
        assert_allclose(np.tril(renewed.T @ product, -1), 0, atol=1e-10)


def test_a_renewal_carries_both_moments_along(x64):
    """Two directions swap places, and each must keep its own average."""
    turn = np.linalg.qr(normal(2, 2))[0]
    diagonals = np.array([[1.1, 1]] + [[1, -10]] * 13)
    g = turn @ (diagonals[:, None] * np.eye(2)) @ turn.T
    got, states = follow(soap(0.0), g)
    before, after = (bases_of(states)[t][0] for t in (10, 11))
    assert_allclose(abs(before.T @ after), [[0, 1], [1, 0]], atol=1e-9)
    assert_allclose(turn.T @ got[1:] @ turn, [np.diag([1, -1])] * 13, atol=1e-5)


def test_H_changes_the_direction_alone_but_for_the_steady_directions():
    g, exponents = np.float32(normal(60, 4, 9)), jnp.array([-1, 0, 1.0])
    below, plain, above = jax.jit(jax.vmap(lambda H: scan(soap(H), g)[0]))(exponents)
    assert_allclose(norms(above), norms(plain), rtol=1e-5)
    # Every direction is steady at first, and then the noise leaves none so.
    assert norms(below)[1] > 1.1 * norms(plain)[1]
    assert_allclose(norms(below)[30:], norms(plain)[30:], rtol=1e-5)
    ahead = 0.95 * np.average(g[1:], 0, 0.95 ** -np.arange(59.0)) + 0.05 * g[-1]
    ahead *= norms(plain)[-1] / np.linalg.norm(ahead)
    assert_allclose(above[-1], ahead, atol=1e-5)


def test_a_steep_direction_keeps_its_step_unless_it_bounces():
    signs = (-1.0) ** np.arange(200)
    g = np.float32(np.stack([100 + 0 * signs, 100 * signs, 1 + 0 * signs], 1))
    got, plain = (steps(soap(H, max_precond_dim=1), g)[-1] for H in (-0.5, 0))
    assert_allclose(got / plain, [1, 0.14, 1.41], atol=0.005)


def test_each_leaf_of_any_tree_is_treated_alone(x64):
    """There are more bases of one length than fit in a stack, and several dtypes."""
    shapes = [(), (0,), (0, 3), (50_000, 2), (2, 2, 3), (1, 1), *[(3, 3)] * 9]
    tree = [normal(13, *shape, seed=i) for i, shape in enumerate(shapes)]
    tree += [np.float32(tree[-1]), tree[-1] + 1j * tree[-2]]
    got, states = follow(DEFAULT, tree)
    chex.assert_trees_all_equal_shapes_and_dtypes(got, tree)
    assert list(states.bases[3]) == [1]
    for u, g in zip(got, tree, strict=True):
        if g.size:
            atol = 1e-3 if g.dtype == np.float32 else 1e-7
            # NumPy's loop along 50,000 rows would be slow.
            want = steps(DEFAULT, g) if g.size > 1000 else reference.soap(g, -0.5)
            assert_allclose(u, want, atol=atol)


@pytest.mark.parametrize("tree", [{}, None, [jnp.ones(2, int)], [optax.MaskedNode()]])
def test_a_tree_with_nothing_to_train(tree):
    updates, state = DEFAULT.update(tree, DEFAULT.init(tree))
    assert not any(map(np.any, jax.tree.leaves(updates)))
    chex.assert_trees_all_equal(state, DEFAULT.init(tree))


def test_a_square_matrix_keeps_24_bytes_a_value():
    for dtype in jnp.float32, jnp.bfloat16:
        state = jax.eval_shape(DEFAULT.init, jnp.zeros((1024, 1024), dtype))
        sizes = [x.size * x.dtype.itemsize for x in jax.tree.leaves(state) if x.ndim]
        assert sum(sizes) == 24 * 1024**2
    assert not jax.eval_shape(DEFAULT.init, jnp.zeros(1025))[0].bases


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_computed_and_kept_in_float32(dtype):
    g = jnp.asarray(1e4 * normal(35, 6, 6), dtype)
    got, states = follow(DEFAULT, g)
    want, wide_states = follow(DEFAULT, g.astype(jnp.float32))
    chex.assert_trees_all_equal(got, want.astype(dtype), strict=True)
    chex.assert_trees_all_equal(states, wide_states, strict=True)


def test_gradients_wider_than_the_parameters(x64):
    g, state = normal(4, 3, 3), DEFAULT.init(jnp.ones((3, 3), jnp.bfloat16))
    _, got = jax.lax.scan(lambda s, g: DEFAULT.update(g, s)[::-1], state, g)
    assert_allclose(got, reference.soap(g, -0.5), atol=1e-3)


@pytest.mark.parametrize("scale", [1e-33, 1e-20, 1e-12, 1e12, 1e20, 1e37])
def test_the_gradient_s_scale_does_not_matter(scale):
    g = np.float32(normal(35, 6, 6))
    assert_allclose(steps(DEFAULT, np.float32(scale) * g), steps(DEFAULT, g), atol=1e-3)


@pytest.mark.parametrize("factor", [0.9, 1 / 0.9])
def test_a_gradient_that_fades_or_grows_through_the_whole_range(factor):
    """Squares that underflow before the momentum does would give huge steps."""
    sizes = factor ** np.arange(-600.0, 600)
    g = np.float32(sizes[:, None] * (1 + 0.3 * normal(1200, 4)))
    got = steps(soap(b1=0.5, b2=0.5, max_precond_dim=1), g)
    assert_allclose(got, reference.soap(g, -0.5, 0.5, 0.5, longest=1), atol=1e-4)


RANK_ONE = np.outer(normal(6), normal(6, seed=1))
ODD = {
    "zero": np.zeros((6, 6)),
    "ones": np.ones((6, 6)),
    "identity": np.eye(6),
    "rank one": RANK_ONE,
    "one entry": np.diag([0, 0, 1, 0, 0, 0]),
    "tiny": 1e-30 * RANK_ONE,
    "huge": 1e30 * RANK_ONE,
}


@pytest.mark.parametrize("name", ODD)
@pytest.mark.parametrize("when", [slice(1), slice(15), slice(15, None), slice(None)])
def test_odd_gradients_give_no_nan(name, when):
    g = np.float32(normal(35, 6, 6))
    g[when] = ODD[name]
    got, states = follow(DEFAULT, g)
    chex.assert_tree_all_finite((got, states))
    for Q in bases_of(states)[-1].values():
        assert_allclose(Q.T @ Q, np.eye(6), atol=1e-5)
    if when == slice(None):
        # It still descends, though the default H magnifies the rounding.
        step, slope = np.float64(got[-1]), np.float64(g[-1])
        assert np.vdot(step, slope) >= np.linalg.norm(step) * np.linalg.norm(slope) / 2
        assert got.any() == (name != "zero")


def test_a_negative_H_magnifies_the_rounding_of_a_low_rank():
    """The figures of docs/api.md."""
    U, V = (np.linalg.qr(normal(n, 4))[0] for n in (64, 96))
    g = np.float32(U @ normal(60, 4, 4) @ V.T)
    found = jax.jit(jax.vmap(lambda H: scan(soap(H), g)[0]))(jnp.array([0, -0.5, -1]))
    inside = U @ U.T @ np.asarray(found) @ V @ V.T
    shares = [
        np.median(norms(x - y)[1:] / norms(x)[1:])
        for x, y in zip(found, inside, strict=True)
    ]
    assert shares[0] < 0.03 and shares[1] < 0.5 and shares[2] > 0.9


def test_a_leaf_whose_gradient_stops_comes_to_rest_and_can_start_again():
    g = np.float32(normal(5000, 4, 4))
    g[30:-30] = 0
    got, states = follow(DEFAULT, g)
    assert not got[30:-30].any()
    assert_allclose(norms(got)[-10:].mean(), norms(got)[20:30].mean(), rtol=0.4)
    # Zero factors keep their bases, in any order.
    for rows in map(np.asarray, states.bases.values()):
        assert_allclose(abs(rows[-31] @ rows[-400].T).max(1), 1, atol=1e-5)


def test_averages_that_have_underflowed_give_no_step():
    g = np.float32([[1e20, 2e20], [3, 1], [1, 2]])
    assert not steps(DEFAULT, g).any()


def test_a_late_start_learns_as_well():
    """An ill-conditioned fit, which only a basis solves, behind a gate."""
    turns = [np.linalg.qr(normal(8, 8, seed=seed))[0] for seed in (1, 2)]
    A, B = (np.float32(Q * np.geomspace(1, 0.03, 8) @ Q.T) for Q in turns)

    def loss(W):
        return jnp.sum((A @ (W - np.float32(normal(8, 8))) @ B) ** 2)

    @functools.partial(jax.jit, static_argnames="longest")
    def fit(delay, longest=None):
        def step(t, carry):
            g = jnp.where(t < delay, 0, jax.grad(loss)(carry[0]))
            updates, state = tx.update(g, carry[1])
            return carry[0] + updates, state

        rate = optax.linear_schedule(0.3, 0, 400)
        tx = pg.h_soap(lambda t: rate(t - delay), max_precond_dim=longest)
        W = jnp.zeros((8, 8))
        return loss(jax.lax.fori_loop(0, 400 + delay, step, (W, tx.init(W)))[0])

    without_bases = fit(0, longest=1)
    for delay in 0, 1, 7, 11, 500:
        assert fit(delay) < without_bases / 100


@pytest.mark.parametrize("at", [0, 1, 5, 10, 11])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_nan_and_infinity_show_in_the_update_at_once(at, bad):
    g = [np.float32(normal(13, *shape)) for shape in [(), (5,), (4, 4), (2000,)]]
    for x in g:
        x.reshape(13, -1)[at, 0] = bad
    for u in follow(DEFAULT, g)[0]:
        assert np.isfinite(u[:at]).all() and not np.isfinite(u[at]).all()


@pytest.mark.parametrize(
    ("name", "count", "without"),
    [
        ("eigenbasis", 11, soap(max_precond_dim=1)),
        ("orthonormalize", 14, soap(precondition_frequency=99)),
    ],
)
def test_a_failed_decomposition_leaves_the_old_basis(monkeypatch, name, count, without):
    def fail(x):
        return sound(x) * (jnp.nan if len(x) == 5 else 1)

    g, sound = [np.float32(normal(count, n, n)) for n in (5, 6)], getattr(bases, name)
    want = steps(without, g[0]), steps(DEFAULT, g[1])
    monkeypatch.setattr(bases, name, fail)
    with jax.disable_jit():  # No cache may keep the failure for other tests.
        got, states = scan(DEFAULT, g)
    chex.assert_tree_all_finite(states)
    chex.assert_trees_all_close(tuple(got), want, atol=1e-3)


def test_apply_if_finite_skips_a_bad_step_whole():
    g, tx = np.float32(normal(15, 4, 4)), optax.apply_if_finite(DEFAULT, 3)
    spoilt = np.insert(g, [0, 1, 11], np.nan, axis=0)
    _, got = jax.lax.scan(lambda s, g: tx.update(g, s)[::-1], tx.init(g[0]), spoilt)
    assert_allclose(np.delete(got, [0, 2, 13], axis=0), steps(DEFAULT, g), atol=1e-5)


def test_a_leaf_without_a_gradient_keeps_its_averages_through_a_renewal(x64):
    g, tx = normal(4, 2, 3, 3), soap(1.0, nesterov=False, precondition_frequency=2)
    state = tx.init(list(g[0]))
    for t in range(3):
        _, state = tx.update(list(g[t]), state)
    updates, state = tx.update([g[3, 0], None], state)
    assert updates[1] is None
    got = tx.update(list(g[3]), state)[0][1]
    momentum = np.tensordot([0.95**2, 0.95, 1], g[1:, 1], 1)
    assert_allclose(got / np.linalg.norm(got), momentum / np.linalg.norm(momentum))


@pytest.mark.parametrize(("shape", "phase"), [((3, 3), 0), ((2, 2), 1j)])
def test_derivatives_through_the_bases_are_right(x64, shape, phase):
    def loss(x):
        def step(carry, target):
            updates, state = tx.update(carry[0] ** 3 - target, carry[1])
            return (carry[0] + updates, state), None

        tx = pg.h_soap(x[0], x[1], b1=x[2], b2=x[3], precondition_frequency=3)
        first = x[4] * normal(*shape, seed=1) + phase * normal(*shape, seed=2)
        (last, _), _ = jax.lax.scan(step, (first, tx.init(first)), normal(9, *shape))
        return jnp.sum(abs(last) ** 2)

    x, f = jnp.array([0.05, -0.5, 0.9, 0.8, 1]), jax.jit(jax.value_and_grad(loss))
    slopes = [(f(x + d)[0] - f(x - d)[0]) / 2e-6 for d in 1e-6 * np.eye(5)]
    assert_allclose(f(x)[1], slopes, rtol=1e-4)


def test_derivatives_stay_useful_where_the_factors_have_a_low_rank():
    def loss(rate):
        def step(carry, target):
            updates, state = tx.update([carry[0] ** 3 - target, 0 * target], carry[1])
            return (carry[0] + updates[0], state), None

        tx, first = pg.h_soap(rate), jnp.asarray(normal(32, seed=1))
        (last, _), _ = jax.lax.scan(step, (first, tx.init([first] * 2)), normal(60, 32))
        return jnp.sum(last**2)

    rates = jnp.array([0.008, 0.01, 0.012])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(rates)
    assert_allclose(slopes[1], (values[2] - values[0]) / 0.004, rtol=0.3)


def test_a_batch_of_states_at_different_counts_renews_only_when_one_is_due():
    g, ahead = np.float32(normal(25, 4, 4)), 4
    states = [DEFAULT.init(g[0])] * 2
    for t in range(ahead):
        states[1] = DEFAULT.update(g[t], states[1])[1]
    state = jax.tree.map(lambda *x: jnp.stack(x), *states)
    update, want = jax.jit(jax.vmap(DEFAULT.update)), steps(DEFAULT, g)
    for t in range(15):
        got, state = update(g[[t, t + ahead]], state)
        assert_allclose(got, want[[t, t + ahead]], atol=1e-3)


@pytest.mark.cpu
def test_an_ordinary_step_leaves_out_the_decompositions():
    """What is outside every loop and branch runs at each step."""
    g = jnp.ones((2, 4, 4))
    batch = jax.jit(jax.vmap(DEFAULT.update)).lower(g, jax.vmap(DEFAULT.init)(g))
    alone = jax.jit(DEFAULT.update).lower(g[0], DEFAULT.init(g[0]))
    for lowered in batch, alone:
        text = lowered.compile().as_text()
        each_step = text[text.index("\nENTRY") :]
        assert "lapack" in text and "lapack" not in each_step
    assert "f32[2,4,4]" in text and "f32[2,4,4]" not in each_step  # The factors' stack.


@pytest.mark.parametrize("differentiate", [False, True])
@pytest.mark.cpu
def test_lapack_never_gets_a_batch(differentiate):
    """Under JAX 0.10, two batches at once can deadlock."""

    def length(g):
        return jnp.sum(scan(DEFAULT, g)[0] ** 3)

    f = jax.vmap(jax.grad(length) if differentiate else length)
    text = jax.jit(f).lower(jnp.ones((3, 12, 4, 4))).as_text()
    calls = re.findall(r"custom_call @lapack.*", text)
    assert len(calls) >= 3
    assert not any(re.search(r"tensor<\d+x\d+x\d+x", call) for call in calls)


@pytest.mark.cpu
def test_many_leaves_share_their_decompositions():
    def calls(count):
        g = [jnp.ones((4, 6)), jnp.ones(6)] * count
        text = jax.jit(DEFAULT.update).lower(g, DEFAULT.init(g)).compile().as_text()
        return len(re.findall(r'custom_call_target="lapack', text))

    assert 0 < calls(1) == calls(6)


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_it_asks_for_the_full_precision_of_its_products(platform):
    g = [jnp.ones((4, 6, 3)), jnp.ones(6)]
    with jax.default_matmul_precision("bfloat16"):
        traced = jax.jit(DEFAULT.update).trace(g, DEFAULT.init(g))
        text = traced.lower(lowering_platforms=(platform,)).as_text()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert len(products) > 10
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


X = np.float32(normal(64, 3))
Y = np.sin(X @ np.float32([[1], [2], [-1]]))
TX = pg.h_soap(optax.linear_schedule(0.03, 0, 150), weight_decay=1e-4)


def error(predicted):
    return jnp.mean((predicted - Y) ** 2)


def test_nnx_with_a_lora_whose_first_gradient_is_zero():
    rngs = nnx.Rngs(0)
    lora = nnx.LoRALinear(16, 16, lora_rank=4, rngs=rngs)
    first, last = nnx.Linear(3, 16, rngs=rngs), nnx.Linear(16, 1, rngs=rngs)
    model = nnx.Sequential(first, jnp.tanh, lora, jnp.tanh, last)
    optimizer, before = nnx.Optimizer(model, TX, wrt=nnx.Param), lora.lora.lora_a[...]

    @nnx.jit
    def train(model, optimizer):
        optimizer.update(model, nnx.grad(lambda m: error(m(X)))(model))

    for _ in range(150):
        train(model, optimizer)
    assert error(model(X)) < Y.var() / 100
    assert np.linalg.norm(lora.lora.lora_a[...] - before) > 0.1


def train(loss, params):
    def step(_, carry):
        updates, state = TX.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        return eqx.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, 150, step, (params, TX.init(params)))


def test_linen_with_boxed_parameters_and_saved_states():
    init = linen.with_partitioning(linen.initializers.lecun_normal(), (None, "x"))
    layers = [linen.Dense(n, kernel_init=init) for n in (16, 16, 1)]
    model = linen.Sequential([layers[0], jnp.tanh, layers[1], jnp.tanh, layers[2]])
    params = model.init(jax.random.key(0), X)
    trained, state = train(lambda p: error(model.apply(p, X)), params)
    assert error(model.apply(trained, X)) < Y.var() / 100
    specs = linen.get_partition_spec(state)[0]
    assert specs.nu == linen.get_partition_spec(params)
    assert not any(jax.tree.leaves((specs.bases, specs.factors, specs.scale)))
    saved = serialization.from_bytes(TX.init(params), serialization.to_bytes(state))
    chex.assert_trees_all_equal(saved, state, pickle.loads(pickle.dumps(state)))


def test_equinox():
    model = eqx.nn.MLP(3, 1, 16, 2, jnp.tanh, key=jax.random.key(0))
    params, rest = eqx.partition(model, eqx.is_array)

    def loss(params):
        return error(jax.vmap(eqx.combine(params, rest))(X))

    trained, _ = train(loss, params)
    assert loss(trained) < Y.var() / 100
    # A mask that is shaped like a model can be called, but must not be.
    tx = pg.h_soap(1.0, weight_decay=1.0, mask=jax.tree.map(lambda _: False, params))
    chex.assert_trees_all_equal(
        tx.update(trained, tx.init(params), params)[0], optax.tree.zeros_like(params)
    )
