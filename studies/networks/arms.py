"""The optimizers compared. The first of each trial is its baseline."""

import functools

import optax

import powergrad_optax as pg
from studies.links import Factory, Transformation, behind, muon, normalise

CLIP = optax.clip_by_global_norm(1.0)
# The share of each weight that a step at the peak rate removes from the transformer.
SHRINK = 1e-3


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
    adamws["adamw, normalised"] = behind(normalise(), adamw)
    sgds["sgd, H=0.5 after"] = functools.partial(pg.power_step, H=0.5)
    sgds["sgd, clipped"] = behind(CLIP, sgd)
    return [adamws, sgds, amsgrads]


def for_text(steps: int) -> list[dict[str, Factory]]:
    """All clip their gradients, as is usual for language models.

    Their rates differ a hundredfold, so the weight decay is set against the peak rate.
    """

    def arm(factory: Factory, *before: Transformation, **keywords: float) -> Factory:
        def make(learning_rate: optax.Schedule) -> Transformation:
            decay = SHRINK / learning_rate(steps // 20)
            return factory(learning_rate, weight_decay=decay, **keywords)

        return behind(optax.chain(CLIP, *before), make)

    adamw = functools.partial(optax.adamw, b2=0.99)
    against_adamw = {
        "adamw": arm(adamw),
        "adamw, nesterov": arm(adamw, nesterov=True),
        "adamw, nesterov, normalised": arm(adamw, normalise(), nesterov=True),
        "lion": arm(optax.lion),
        "momentum": arm(pg.power_step, H=1),
        **{f"momentum, H={H} after": arm(pg.power_step, H=H) for H in (0, 0.1, 0.5)},
    }
    by_names = functools.partial(muon, matrices=pg.matrix_axes)
    against_muon = {
        "muon": arm(by_names),
        "muon, H=0.9": arm(by_names, pg.power_gradient(0.9)),
    }
    return [against_adamw, against_muon]
