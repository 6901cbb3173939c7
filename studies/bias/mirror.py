"""Takes the skew out of a batch's noise, and leaves its mean and its tails.

In half of the steps, the batch's gradient g is mirrored to 2G - g, where G is the
gradient of many other examples.
"""

from collections.abc import Callable
from typing import Any

import jax

# G has this many times the examples of g. That adds 2 / OTHERS to the variance.
OTHERS = 16

Loss = Callable[[Any, Any, jax.Array], jax.Array]


def mirrored(loss: Loss, share: float) -> Loss:
    """For batches of `1 + OTHERS` times the size. `share` of the steps are mirrored."""

    def wrapped(params: Any, batch: Any, key: jax.Array) -> jax.Array:
        size = len(jax.tree.leaves(batch)[0]) // (1 + OTHERS)
        own = loss(params, jax.tree.map(lambda x: x[:size], batch), key)
        if not share:
            return own
        others = jax.tree.map(lambda x: x[size:], batch)
        return jax.lax.cond(
            jax.random.bernoulli(key, share),
            lambda: 2 * loss(params, others, key) - own,
            lambda: own,
        )

    return wrapped
