"""Random functions of four numbers, which together use all that `_scalars` accepts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def bits(x):
    return lax.convert_element_type(x * 50, np.int32)


def flip_sign(x):
    integer = np.dtype(f"int{8 * x.dtype.itemsize}").type
    raw = lax.bitcast_convert_type(x, integer) ^ integer(np.iinfo(integer).min)
    return lax.bitcast_convert_type(raw, x.dtype)


@jax.custom_jvp
def with_a_rule(x):
    return x * x


with_a_rule.defjvp(lambda x, t: (with_a_rule(*x), 3 * t[0]))


def by_platform(**branches):
    return held_still(lambda a, b, rng: lax.platform_dependent(a, **branches))


def pad(a, b, rng):
    config = [(*rng.integers(-1, 2, 2).tolist(), 0), (1, -1, int(rng.integers(2)))]
    low, high, _ = config[0]
    config[0] = (low, max(high, -low), 0)
    return lax.pad(a, b[0, 0], config[:: rng.choice([1, -1])])


def broadcast(a, b, rng):
    places = [(2, 0), (1, 0), (2, 1)][rng.integers(3)]
    if jax.__version_info__ < (0, 10):  # It may refuse to permute.
        places = sorted(places)
    return lax.broadcast_in_dim(a, (2, 2, 2), places)


def dot(a, b, rng):
    count = rng.integers(3)
    summed = [rng.permutation(2)[:count].tolist() for _ in "ab"]
    return lax.dot_general(a, b, (summed, ((), ())))


def cut(a, b, rng):
    start, stride = int(rng.integers(2)), int(rng.integers(1, 4))
    return lax.slice(jnp.concatenate([a, b]), (start, 0), (4, 2), (stride, 1))


def axes(rng):
    return [(0,), (1,), (0, 1)][rng.integers(3)]


def axis(rng):
    return int(rng.integers(2))


def of_one(function, shift=0):
    return lambda a, b, rng: function(a + shift)


def of_two(function):
    return lambda a, b, rng: function(a, b)


def of_bits(function):
    return lambda a, b, rng: function(bits(a), bits(b) & 3) % 7


def reduction(function):
    return lambda a, b, rng: function(a, axes(rng))


def held_still(piece):
    return lambda a, b, rng: piece(*lax.stop_gradient((a, b)), rng)


# Each takes two arrays of shape (2, 2), whose elements lie between -1 and 1.
PIECES = [
    *map(of_one, [lax.abs, lax.atan, lax.ceil, lax.cos, lax.cosh, lax.exp]),
    *map(of_one, [lax.exp2, lax.expm1, lax.floor, lax.logistic, lax.neg, lax.sign]),
    *map(of_one, [lax.sin, lax.sinh, lax.square, lax.tan, lax.tanh, lax.is_finite]),
    *map(of_one, [lax.stop_gradient, jnp.copy, jnp.transpose, flip_sign, with_a_rule]),
    *(of_one(f, 2) for f in (lax.log, lax.log1p, lax.rsqrt, lax.sqrt)),
    *map(of_two, [lax.add, lax.sub, lax.mul, lax.atan2]),
    *map(of_two, [lax.eq, lax.ne, lax.ge, lax.gt, lax.le, lax.lt]),
    *map(of_bits, [lax.bitwise_or, lax.bitwise_xor, lax.shift_left]),
    *map(of_bits, [lax.shift_right_arithmetic, lax.shift_right_logical]),
    *map(reduction, [jnp.sum, jnp.prod]),
    # Their derivatives are made of other primitives.
    *map(held_still, [of_one(lax.erf), reduction(jnp.prod)]),
    # XLA's rounding can lose their gradients under any jit: JAX's issue 40564.
    *map(held_still, [of_two(lax.max), of_two(lax.min)]),
    *map(held_still, [reduction(jnp.max), reduction(jnp.min)]),
    lambda a, b, rng: (a > 0).all(axes(rng)),
    lambda a, b, rng: ~(a > 0).any(axes(rng)),
    lambda a, b, rng: a / (b + 2),
    lambda a, b, rng: lax.rem(a * 5, b + 2),
    lambda a, b, rng: (a + 2) ** b,
    lambda a, b, rng: (a + 2) ** int(rng.integers(-3, 4)),
    lambda a, b, rng: lax.clamp(b - 0.5, a, b + 0.1),
    lambda a, b, rng: lax.round(jnp.floor(a * 9) / 2, lax.RoundingMethod(axis(rng))),
    lambda a, b, rng: lax.select_n(bits(a) % 3, a, b, -a),
    lambda a, b, rng: lax.broadcasted_iota(a.dtype, (2, 2), axis(rng)) * a,
    lambda a, b, rng: lax.reshape(a, (1, 4), rng.permutation(2).tolist()),
    lambda a, b, rng: lax.rev(a, axes(rng)),
    lambda a, b, rng: jnp.concatenate([a, b], axis(rng)),
    lambda a, b, rng: jnp.stack([a, b], int(rng.integers(3))),
    lambda a, b, rng: jnp.unstack(a, axis=axis(rng))[1],
    lambda a, b, rng: jnp.split(a, 2, axis(rng))[axis(rng)].squeeze(),
    lambda a, b, rng: jax.jit(lambda x: x * np.float32([2, 3]).astype(x.dtype))(a),
    by_platform(tpu=lax.neg, default=lax.sin),
    by_platform(cpu=lax.cos, default=lax.sin),
    pad,
    broadcast,
    dot,
    cut,
]
COUNT = 7  # This many functions use every piece once.


def random_function(seed, number):
    """Each piece works on earlier results, and all results reach the value."""
    chosen = np.random.default_rng(seed).permutation(len(PIECES))[number::COUNT]

    def function(p):
        rng, results = np.random.default_rng([seed, number]), [p.reshape(2, 2)]
        results.append(results[0][::-1] / 3)
        for index in chosen:
            a, b = (results[i] for i in rng.permutation(len(results))[:2])
            found = PIECES[index](a, b, rng).astype(p.dtype).ravel()
            # Unequal weights show an element that has landed in the wrong place.
            found = found * rng.uniform(0.5, 1, found.shape).astype(p.dtype)
            found = jnp.pad(found, (0, -len(found) % 4)).reshape(-1, 2, 2).sum(0)
            # The shift avoids ties, which rounding may break either way.
            results.append(jnp.sin(found + results[0] + rng.uniform()))
        return sum(results).sum()

    return function
