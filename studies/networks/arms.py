"""What is compared: three baselines, and the variants of each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

import powergrad_optax as pg

Transformation = optax.GradientTransformation

# Each baseline without its learning rate: (direction, decoupled weight decay).
BASELINES = {
    "sgd": (optax.trace(0.9, nesterov=True), optax.identity()),
    "adamw": (optax.scale_by_adam(), optax.add_decayed_weights(0.01)),
    "amsgrad": (optax.scale_by_amsgrad(), optax.identity()),
}


def norm_kept(H: Any, each_leaf: bool = False) -> Transformation:
    def rescale(g: Any) -> Any:
        h = pg.power_gradient(H).update(g, None)[0]
        norm = optax.tree.norm(h, squared=True)
        gain = optax.tree.norm(g) * jax.lax.rsqrt(jnp.where(norm > 0, norm, 1))
        return optax.tree.scale(gain, h)

    return optax.stateless(
        lambda g, _: jax.tree.map(rescale, g) if each_leaf else rescale(g)
    )


class LearnedState(NamedTuple):
    H: jax.Array
    slope: optax.Updates  # The last direction's derivative with respect to H.
    meta: optax.OptState
    inner: optax.OptState


def learned(rule: Transformation) -> Transformation:
    """Moves H down its one-step hypergradient, with Adam.

    The norm is kept, since H would otherwise serve as a second learning rate.
    """
    meta = optax.adam(0.003)

    def init(params: optax.Params) -> LearnedState:
        H = jnp.float32(0.5)
        slope = optax.tree.zeros_like(params)
        return LearnedState(H, slope, meta.init(H), rule.init(params))

    def update(grads: Any, state: Any, params: Any = None) -> tuple[Any, LearnedState]:
        # The last step went against its direction.
        move, moments = meta.update(-optax.tree.vdot(grads, state.slope), state.meta)
        H = jnp.clip(state.H + move, 0, 1.5)

        def direction(H: jax.Array) -> Any:
            return rule.update(norm_kept(H).update(grads, None)[0], state.inner)

        updates, slope, inner = jax.jvp(direction, (H,), (1.0,), has_aux=True)
        # Adam's root has no derivative where the gradient has always been zero.
        slope = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), slope)
        return updates, LearnedState(H, slope, moments, inner)

    return Transformation(init, update)


Variant = Callable[[Transformation], Transformation]


def before(first: Transformation) -> Variant:
    return lambda rule: optax.chain(first, rule)


def after(last: Transformation) -> Variant:
    return lambda rule: optax.chain(rule, last)


VARIANTS: dict[str, Variant] = {
    "plain": lambda rule: rule,
    "clipped": before(optax.clip_by_global_norm(1.0)),
    "sign_sgd": lambda _: optax.scale_by_sign(),
    **{f"H={H}": before(pg.power_gradient(H)) for H in (0.25, 0.5, 0.75, 1.2)},
    "schedule": before(pg.scale_by_power_schedule()),
    "H=0.5 tree norm": before(norm_kept(0.5)),
    "H=0.5 leaf norms": before(norm_kept(0.5, each_leaf=True)),
    **{f"H={H} after": after(pg.power_gradient(H)) for H in (0.25, 0.5)},
    "H learned": learned,
}


def optimizer(baseline: str, variant: str, rate: optax.Schedule) -> Transformation:
    """With "plain", this is `optax.sgd`, `optax.adamw` or `optax.amsgrad`."""
    rule, decay = BASELINES[baseline]
    return optax.chain(
        VARIANTS[variant](rule), decay, optax.scale_by_learning_rate(rate)
    )
