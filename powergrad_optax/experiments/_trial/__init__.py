"""Tuned optimizers, compared on one model."""

from powergrad_optax.experiments._trial.call import trial
from powergrad_optax.experiments._trial.summary import require_trial, summary

__all__ = ["require_trial", "summary", "trial"]
