"""Power gradients, `sign(g)·|g|^H`, as Optax transformations."""

import typing as _typing

__all__ = [
    "eval_params",
    "exponent_schedule",
    "find_matrices",
    "h_adam",
    "h_amsgrad",
    "h_gd",
    "h_muon",
    "h_nag",
    "h_soap",
    "ht_adam",
    "matrix_axes",
    "matrix_table",
    "orbit_midpoint",
    "orbit_residual",
    "power_gradient",
    "power_step",
    "scale_by_power",
    "scale_by_power_schedule",
    "scale_by_soap",
    "scale_by_spectral_power",
    "signed_power",
    "track_orbit",
]

if _typing.TYPE_CHECKING:
    from powergrad_optax._elementwise import (
        exponent_schedule,
        power_gradient,
        scale_by_power,
        scale_by_power_schedule,
        signed_power,
    )
    from powergrad_optax._matrices import find_matrices, matrix_axes, matrix_table
    from powergrad_optax._optimizers import (
        h_adam,
        h_amsgrad,
        h_gd,
        h_muon,
        h_nag,
        h_soap,
        ht_adam,
        power_step,
    )
    from powergrad_optax._orbit import (
        eval_params,
        orbit_midpoint,
        orbit_residual,
        track_orbit,
    )
    from powergrad_optax._soap import scale_by_soap
    from powergrad_optax._spectral import scale_by_spectral_power
else:
    # The names load on first use, so that `powergrad --help` need not wait for JAX.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from powergrad_optax import (
            _elementwise,
            _matrices,
            _optimizers,
            _orbit,
            _soap,
            _spectral,
        )

        modules = _elementwise, _matrices, _optimizers, _orbit, _soap, _spectral
        value = next(getattr(m, name) for m in modules if name in m.__all__)
        return globals().setdefault(name, value)

    def __dir__() -> list[str]:
        return __all__
