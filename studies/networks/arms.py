"""The optimizers compared. The first of each trial is its baseline."""

import functools
from collections.abc import Callable

import optax

import powergrad_optax as pg

Transformation = optax.GradientTransformation
Factory = Callable[..., Transformation]

CLIP = optax.clip_by_global_norm(1.0)
# The share of each weight that a step at the peak rate removes from the transformer.
SHRINK = 1e-3


def behind(first: Transformation, factory: Factory) -> Factory:
    return lambda learning_rate: optax.chain(first, factory(learning_rate))


def after_momentum(
    learning_rate: optax.ScalarOrSchedule,
    H: float,
    weight_decay: float = 0.0,
) -> Transformation:
    return optax.chain(
        optax.trace(0.9, nesterov=True),
        pg.power_gradient(H),
        optax.add_decayed_weights(weight_decay),
        optax.scale_by_learning_rate(learning_rate),
    )


def for_images() -> list[dict[str, Factory]]:
    """A trial for each optimizer, so that the power is judged against its own."""
    adamw = functools.partial(optax.adamw, weight_decay=0.01)
    sgd = functools.partial(optax.sgd, momentum=0.9, nesterov=True)
    plain = {"adamw": adamw, "sgd": sgd, "amsgrad": optax.amsgrad}
    adamws, sgds, amsgrads = (
        {name: factory, f"{name}, H=0.5": behind(pg.power_gradient(0.5), factory)}
        for name, factory in plain.items()
    )
    for H in 0.75, 1.2:
        adamws[f"adamw, H={H}"] = behind(pg.power_gradient(H), adamw)
    for b2 in 0.99, 0.95:
        adamws[f"adamw, b2={b2}"] = functools.partial(adamw, b2=b2)
    adamws["adamw, clipped"] = behind(CLIP, adamw)
    sgds["sgd, H=0.5 after"] = functools.partial(after_momentum, H=0.5)
    sgds["sgd, clipped"] = behind(CLIP, sgd)
    return [adamws, sgds, amsgrads]


def for_text(steps: int) -> dict[str, Factory]:
    """All clip their gradients, as is usual for language models.

    Their rates differ a hundredfold, so the weight decay is set against the peak rate.
    """

    def arm(factory: Factory, **keywords: float) -> Factory:
        def make(learning_rate: optax.Schedule) -> Transformation:
            decay = SHRINK / learning_rate(steps // 20)
            return factory(learning_rate, weight_decay=decay, **keywords)

        return behind(CLIP, make)

    return {
        **{f"adamw, b2={b2}": arm(optax.adamw, b2=b2) for b2 in (0.99, 0.95)},
        "adamw, b2=0.99, nesterov": arm(optax.adamw, b2=0.99, nesterov=True),
        "lion": arm(optax.lion),
        "momentum": arm(after_momentum, H=1),
        **{f"momentum, H={H} after": arm(after_momentum, H=H) for H in (0, 0.1, 0.5)},
    }
