"""Every drawing, and the colours and labels of methods."""

from powergrad_optax.experiments._plots.curves import colour, plain
from powergrad_optax.experiments._plots.maps import plot_landscape, plot_starts
from powergrad_optax.experiments._plots.summaries import (
    plot_converged_fraction,
    plot_heat_map,
    plot_mean_value,
)
from powergrad_optax.experiments._plots.trials import plot_trial

__all__ = [
    "colour",
    "plain",
    "plot_converged_fraction",
    "plot_heat_map",
    "plot_landscape",
    "plot_mean_value",
    "plot_starts",
    "plot_trial",
]
