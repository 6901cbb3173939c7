"""What `trial` tells the report of a problem: its first value and its gradient."""

import numpy as np

from powergrad_optax.experiments._trial import runs
from powergrad_optax.experiments._trial.from_loss.training import Report, Trainer
from powergrad_optax.experiments._trial.runs import SCOUT, Clues, Job, Records


def at_start(trainer: Trainer) -> Clues:
    """A check that fails before any step is no divergence, so it is not caught."""
    model, paths = trainer.init(SCOUT), trainer.traced.model.paths
    loss, slopes = trainer.gradient(model)
    pairs = list(zip(paths, slopes, strict=True))
    idle = tuple(path for path, slope in pairs if slope.size and not slope.any())
    broken, why = [path for path, x in pairs if not np.isfinite(x).all()], ""
    if not np.isfinite(loss):
        why = "The loss is not finite even at the start. Look for NaN in the data."
    elif broken:
        why = (
            f"At the start the loss is finite, but the gradient of init(key){broken[0]}"
            " is not. Look for a norm, a root or a logarithm at zero, also inside a"
            " jnp.where."
        )
    elif not any(slope.any() for slope in slopes):
        why = "The gradient is exactly zero."
    return Clues(
        eps=trainer.traced.eps,
        start=trainer.evaluate(model),
        is_training_loss=trainer.problem.evaluate is None,
        bad_gradient=why,
        idle_leaves=idle,
    )


def after_training(
    clues: Clues, trainer: Trainer, records: dict[str, Records], report: Report
) -> Clues:
    """A leaf that starts at zero may hide another's gradient for the first steps."""
    costs = {
        Job(name, run): cost
        for name, each in records.items()
        for run, cost in runs.costs_of(each).items()
    }
    if not clues.idle_leaves:
        return clues
    job = min(costs, key=costs.__getitem__)
    record, model = trainer.train(job, trainer.brief_steps, report)
    if record.cost == np.inf:
        return clues._replace(idle_leaves=())
    slopes = zip(trainer.traced.model.paths, trainer.gradient(model)[1], strict=True)
    idle = (path for path, x in slopes if path in clues.idle_leaves and not x.any())
    return clues._replace(idle_leaves=tuple(idle))
