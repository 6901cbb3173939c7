"""What the core's tests share: every transformation, and ways to run one."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

import powergrad_optax as pg

# The paper's. Each takes an exponent. The stored states were made with this eps.
OPTIMIZERS = {
    "h_gd": lambda H=0.5: pg.h_gd(0.01, H),
    "h_nag": lambda H=0.5: pg.h_nag(0.01, H),
    "h_adam": lambda H=0.5: pg.h_adam(0.01, H, eps=1e-4),
    "ht_adam": lambda H=0.5: pg.ht_adam(0.01, H, eps=1e-4),
    "h_amsgrad": lambda H=0.5: pg.h_amsgrad(0.01, H, eps=1e-4),
}
TRANSFORMATIONS = {
    "scale_by_power": lambda H=0.5: pg.scale_by_power(H),
    "scale_by_power_schedule": lambda H=0.5: pg.scale_by_power_schedule(H),
    "power_gradient": lambda H=0.5: pg.power_gradient(lambda n: H + 0.01 * n),
    "track_orbit": lambda H=0.5: optax.chain(pg.power_gradient(H), pg.track_orbit()),
}
# The tests' exponents run from 0 to 1.5, and a matrix's from -1 to 1.
AFTER_MOMENTUM = {
    "h_muon": lambda H=0.5: pg.h_muon(0.01, H - 0.75),
    # The bowl's gradient is diagonal in its bases, and a lower H would magnify the
    # rounding off that diagonal. test_soap.py has gradients that turn.
    "h_soap": lambda H=0.5: pg.h_soap(0.01, 0.75 + H / 6, precondition_frequency=2),
    "power_step": lambda H=0.5: pg.power_step(0.01, H),
}
SPECTRAL = {
    "scale_by_spectral_power": lambda H=0.5: pg.scale_by_spectral_power(H - 0.75)
}
SOAP = {
    "scale_by_soap": lambda H=0.5: pg.scale_by_soap(
        0.75 + H / 6, precondition_frequency=2
    )
}
# Each of these descends.
DESCENTS = (
    OPTIMIZERS
    | AFTER_MOMENTUM
    | {
        name: lambda H=0.5, make=make: optax.chain(make(H), optax.scale(-0.01))
        for name, make in (TRANSFORMATIONS | SPECTRAL | SOAP).items()
    }
)
# Each of ours, with nothing after it.
BARE = OPTIMIZERS | AFTER_MOMENTUM | TRANSFORMATIONS | SPECTRAL | SOAP
ON_MATRICES = "h_muon", *SPECTRAL


@functools.cache
def shared(name, H=0.5):
    """The same object each time, so that `run` compiles it once for all tests."""
    return DESCENTS[name](H)


def assert_close(a, b):
    chex.assert_trees_all_close(*jax.device_get((a, b)), rtol=1e-5, atol=1e-7)


def some_params(dtype=jnp.float32):
    return {
        "w": jnp.linspace(-2, 3, 16, dtype=dtype).reshape(8, 2),
        "b": jnp.array([0.0, 1.5, -0.25], dtype),
    }


def layer_params(dtype=jnp.float32):
    """`some_params` with a real matrix, of full rank and with one zero."""
    w = 3 * np.sin(np.arange(32.0) ** 2).reshape(8, 4)
    return some_params(dtype) | {"w": jnp.asarray(w, dtype)}


def for_stacks(name, params):
    """`BARE[name]` for a stack `w`, which under `shard_map` must be shown to be one."""
    if name not in ON_MATRICES:
        return BARE[name](0.7)

    def apply(p, x):
        return x @ p["w"][0, 0] @ p["b"][0, 0]

    matrices = pg.find_matrices(apply, params, params["w"][0, 0, :, 0])
    rate = [0.01] * (name == "h_muon")
    return getattr(pg, name)(*rate, -0.05, matrices=matrices)


def bowl(params):
    return sum(jnp.sum(p**2) for p in jax.tree.leaves(params))


def step(tx, params, state, loss=bowl):
    updates, state = tx.update(jax.grad(loss)(params), state, params)
    return optax.apply_updates(params, updates), state


def first_update(tx, params, grads=None):
    return jax.jit(tx.update)(
        params if grads is None else grads, tx.init(params), params
    )[0]


def run(tx, params, steps=3, loss=bowl, state=None):
    """(params, state) after `steps` updates under `lax.scan`."""
    return _scan(tx, steps, loss, (params, tx.init(params) if state is None else state))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _scan(tx, steps, loss, carry):
    return jax.lax.scan(lambda c, _: (step(tx, *c, loss), None), carry, length=steps)[0]


def walk(tx, params, steps=3, state=None):
    """`run` on the bowl without `jit`: it compiles nothing for shapes seen before."""
    state = tx.init(params) if state is None else state
    for _ in range(steps):
        updates, state = tx.update(optax.tree.scale(2, params), state, params)
        params = optax.apply_updates(params, updates)
    return params, state


def started(tx, params):
    """A state that has seen a gradient, since the first step of `h_soap` is zero."""
    return walk(tx, params, 1)[1]


def readings(state, params):
    """What each helper that applies makes of a state."""
    found = {"point": pg.eval_params(state, params)}
    if optax.tree.get_all_with_path(state, "last_update"):
        found["midpoint"] = pg.orbit_midpoint(state, params)
        found["residual"] = pg.orbit_residual(state)
    return found
