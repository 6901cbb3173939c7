"""How far the gradients of two batches agree: a number that any user can compute."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from scipy import stats

from studies.lownoise.models import Workload
from studies.lownoise.workloads import WORKLOADS
from studies.runner import Row, Study


def agreement(workload: Workload, batch_size: int, rate: float, steps: int) -> float:
    """The mean cosine between two batches' gradients, along a run of default Adam.

    It is about r / (1 + r) for a ratio r of signal to noise power, and 1 for the
    full batch.
    """
    start, unravel = ravel_pytree(jax.jit(workload.init)(jax.random.key(0)))
    tx = optax.adam(optax.warmup_cosine_decay_schedule(0, rate, steps // 20, steps))
    count = len(jax.tree.leaves(workload.data)[0])

    def gradient(point: jax.Array, key: jax.Array) -> jax.Array:
        rows = jax.random.choice(key, count, (batch_size,), replace=False)
        batch = jax.tree.map(lambda x: jnp.asarray(x)[rows], workload.data)
        return jax.grad(lambda x: workload.loss(unravel(x), batch, key))(point)

    def step(carry: Any, keys: jax.Array) -> tuple[Any, jax.Array]:
        point, state = carry
        one, other = jax.lax.map(lambda key: gradient(point, key), keys)
        update, state = tx.update(one, state)
        return (point + update, state), optax.cosine_similarity(one, other)

    keys = jax.random.split(jax.random.key(1), (steps, 2))
    return float(jax.lax.scan(step, (start, tx.init(start)), keys)[1].mean())


def points(study: Study, optimizer: str, rival: str, held_out: bool) -> np.ndarray:
    """The agreements, and the gains over `rival`, in the trials of batch sizes."""
    cosines = {row["trial"]: row["cosine"] for row in study.read("agreement")}
    value = {(r["trial"], r["optimizer"]): r["value"] for r in study.read("batches")}
    return np.transpose(
        [
            (cosine, value[trial, rival] / value[trial, optimizer])
            for trial, cosine in cosines.items()
            if (trial.split("-")[0] in WORKLOADS) == held_out
        ]
    )


def fit_rule(study: Study, optimizer: str, rival: str) -> Row:
    """Fits the log of the gain on development problems, and predicts the others."""
    x, gain = points(study, optimizer, rival, held_out=False)
    slope, intercept = np.polyfit(x, np.log(gain), 1)
    x, gain = points(study, optimizer, rival, held_out=True)
    misses = np.log(gain) - (slope * x + intercept)
    return {
        "optimizer": optimizer,
        "rival": rival,
        "slope": slope,
        "intercept": intercept,
        "r_squared": 1 - np.mean(misses**2) / np.var(np.log(gain)),
        "rank_correlation": stats.spearmanr(x, gain).statistic,
    }
