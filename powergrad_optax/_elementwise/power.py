"""What sign(x)·|x|^H means for one array: dtypes, derivatives, the choice of kernel."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from powergrad_optax import _checks, _trees
from powergrad_optax._elementwise import kernels


def signed_power(x: Any, H: chex.Numeric) -> jax.Array:
    r"""Raises the magnitude of each element to the power `H` and keeps its sign.

    $$h = \operatorname{sign}(x)\,|x|^H$$

    Zero gives zero, NaN gives NaN, and ±inf gives ±inf for `H > 0`. Derivatives at
    zero are finite: ∂/∂H is 0, and ∂/∂x is 1 for `H = 1` and 0 otherwise. A number that
    is subnormal in the precision of the computation counts as zero, unless `H = 1`.

    Args:
        x: An array. Half precision is computed in float32, integers are promoted
            as by `jnp.sqrt`, and complex numbers keep their phase. `None`, float0
            arrays and `optax.MaskedNode` are passed through.
        H: The exponent, a scalar ≥ 0, which may be traced. It is rounded to the
            precision of the computation.

    Returns:
        An array with the shape and dtype of `x`.

    Examples:
        >>> import jax.numpy as jnp, powergrad_optax as pg
        >>> print(pg.signed_power(jnp.array([-9.0, 0.0, 0.25]), 0.5))
        [-3.   0.   0.5]
    """
    return _leaf_power(x, _checks.non_negative("H", H), tuned=True)


def tree_power(tree: Any, H: jax.typing.ArrayLike) -> Any:
    """`signed_power` of every leaf."""
    H = _checks.non_negative("H", H)
    # A tuned kernel takes as long to compile for a bias as for a matrix. Leaves
    # under 1% of the mean size are under 1% of the work, so they go without.
    sizes = [jnp.size(x) for x in jax.tree.leaves(tree)]
    if any(map(jax.export.is_symbolic_dim, sizes)):
        return jax.tree.map(lambda x: _leaf_power(x, H, tuned=True), tree)
    least = sum(sizes) / max(len(sizes), 1) / 100
    return jax.tree.map(lambda x: _leaf_power(x, H, jnp.size(x) >= least), tree)


class _Kernel(NamedTuple):
    is_root: bool
    tuned: bool


def _leaf_power(x: Any, H: _checks.Scalar, tuned: bool) -> Any:
    if _trees.is_absent(x):
        return x
    x = _trees.to_inexact(x)
    if isinstance(H, float) and H == 1:
        return x
    return _signed_power(x, H, _Kernel(isinstance(H, float) and H == 0.5, tuned))


# Under `jit`, a model's many leaves of one shape are traced once.
@functools.partial(jax.jit, static_argnames="kernel")
def _signed_power(x: jax.Array, H: chex.Numeric, kernel: _Kernel) -> jax.Array:
    wide = _trees.widen(x)
    H = jnp.asarray(H).astype(wide.real.dtype)
    power = _complex_power if jnp.iscomplexobj(x) else _real_power
    return power(wide, H, kernel).astype(x.dtype)


def _complex_power(z: jax.Array, H: jax.Array, kernel: _Kernel) -> jax.Array:
    # z = scale·w with 1 ≤ |w| ≤ √2, so that the modulus cannot overflow.
    w = _trees.flush(z)
    scale = lax.stop_gradient(jnp.maximum(jnp.abs(w.real), jnp.abs(w.imag)))
    regular, special = jnp.isfinite(z) & (scale > 0), jnp.where(w == 0, 0, z)
    scale, w = jnp.where(regular, scale, 1), jnp.where(regular, w, 1)
    re, im = w.real / scale, w.imag / scale
    gain = (re * re + im * im) ** ((H - 1) / 2) * _real_power(scale, H, kernel)
    h = jnp.where(regular, lax.complex(re * gain, im * gain), special)
    return jnp.where(~regular & (H == 1), z, h)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _real_power(x: jax.Array, H: jax.Array, kernel: _Kernel) -> jax.Array:
    def native(x: jax.Array, H: jax.Array) -> jax.Array:
        normal = _trees.flush(x)
        if kernel.is_root:
            return jnp.sign(normal) * jnp.sqrt(abs(x))
        return jnp.where(H == 1, x, _trees.flush(jnp.sign(normal) * abs(normal) ** H))

    if x.dtype != jnp.float32 or not kernel.tuned:
        return native(x, H)
    cpu = (lambda x, _: kernels.root(x)) if kernel.is_root else kernels.power
    return lax.platform_dependent(x, H, cpu=cpu, default=native)


@functools.partial(_real_power.defjvp, symbolic_zeros=True)
def _real_power_jvp(
    kernel: _Kernel, primals: Sequence[jax.Array], tangents: Sequence[Any]
) -> tuple[jax.Array, jax.Array]:
    (x, H), (dx, dH) = primals, tangents
    h = _real_power(x, H, kernel)
    zero = _trees.flush(x) == 0
    size = jnp.where(zero, 1, jnp.abs(x))
    # Selecting, where a product with 0 would do, also stops the NaN that Adam's
    # sqrt(0) sends back to a component whose gradient has always been zero.
    dh = jnp.zeros_like(h)
    if not isinstance(dx, SymbolicZero):
        dh += jnp.where(zero & (H != 1), 0, H * size ** (H - 1) * dx)
    if not isinstance(dH, SymbolicZero):
        dh += jnp.where(zero, 0, h * jnp.log(size) * dH)
    return h, dh
