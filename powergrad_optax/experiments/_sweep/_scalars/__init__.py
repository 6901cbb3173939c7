"""An optional fast path for tiny problems, and the only code that rewrites a jaxpr.

It turns a rule into `expressions` on separate scalars, if it knows all the
`primitives`. Across runs, each scalar is then a long vector, which the CPU handles
several times faster than short rows. Their `loop` is compiled as one `kernel`. A GPU
fuses several steps into each kernel instead. On a CPU, points that are a little longer
keep JAX's own loop, and only get another `layout`.

Deleting this folder changes nothing but the speed.
"""

from powergrad_optax.experiments._sweep._scalars.layout import choose_layout
from powergrad_optax.experiments._sweep._scalars.loop import Scalars, rewrite

__all__ = ["Scalars", "choose_layout", "rewrite"]
