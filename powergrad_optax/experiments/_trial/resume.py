"""The proof that a checkpoint holds the runs of this very call of `trial`."""

import functools
import math
from collections.abc import Callable, Iterable

import numpy as np

from powergrad_optax.experiments._judge.runs import FINAL, Run
from powergrad_optax.experiments._runs import checkpoints, evidence, recheck
from powergrad_optax.experiments._runs.checkpoints import Folder
from powergrad_optax.experiments._runs.evidence import Evidence, digest, digest_array
from powergrad_optax.experiments._runs.recheck import Table
from powergrad_optax.experiments._trial import scout as _scout
from powergrad_optax.experiments._trial import store as _store
from powergrad_optax.experiments._trial.problem import Problem, Traced
from powergrad_optax.experiments._trial.records import SCOUT, Job, Record, Records
from powergrad_optax.experiments._trial.store import Store

Make = Callable[[Job], Record]


def open_checkpoint(
    folder: Folder, problem: Problem, traced: Traced, platform: str, make: Make
) -> tuple[Store, list[str]]:
    """Claims a new folder, or refuses one that is not this trial's.

    Returns:
        The store, and what the user is to be warned of.
    """
    settings = _store.describe("trial", problem.options) | {
        "batch_size": problem.batch_size,
        "metrics": traced.metric_names,
        "parameters": digest(
            *(f"{x.dtype}{x.shape}" for x in traced.init.result.trained)
        ),
    }
    found = _find_evidence(problem, traced, platform)
    store, doubt, warnings = Store(folder, settings["optimizers"]), None, []
    if manifest := _store.read_manifest(folder, settings):
        names = manifest["settings"]["optimizers"]
        is_old = manifest["format_version"] == 1
        appended = {_label(name) for name in store.optimizers[len(names) :]}
        known = {key: x for key, x in found.items() if key not in appended}
        if is_old:  # Its digests of functions are of another kind.
            known = {"the trial": found["the trial"]}
        doubt = evidence.find_doubt(folder, manifest, known, platform)
        if is_old or manifest.get("reads_format_1"):
            store = store._replace(old_metrics=traced.metric_names)
            doubt = "an earlier release wrote it"
        if doubt:
            store, warning = _check_again(store, problem, is_old, doubt, make)
            warnings.append(warning)
    # With a doubt, it may from now on hold runs of two versions of the functions.
    checkpoints.write_manifest(
        folder,
        platform,
        settings=settings,
        evidence=found,
        doubt=doubt,
        reads_format_1=store.old_metrics is not None,
    )
    return store, warnings


def _label(optimizer: str) -> str:
    return f"optimizers[{optimizer!r}] or the schedule"


def _find_evidence(
    problem: Problem, traced: Traced, platform: str
) -> dict[str, Evidence]:
    functions = {
        "init": [traced.init],
        "the loss": [traced.gradient],
        "evaluate": [traced.evaluate],
        "metrics": [traced.metrics],
    } | {_label(name): parts for name, parts in traced.optimizers.items()}
    found = {"the trial": evidence.of_data(problem.data)}
    for name, parts in functions.items():
        found[name] = evidence.of_traces(filter(None, parts), platform)
    # A schedule that runs on the host is known only by its values.
    rates = (digest_array(traced.rate(_scout.rate_at(x))) for x in _scout.DECADES)
    found["the schedule"] = evidence.of_data(()) | {"code": digest(*rates)}
    return found


def _check_again(
    store: Store, problem: Problem, is_old: bool, doubt: str, make: Make
) -> tuple[Store, str]:
    """Makes saved runs again, and returns the store to go on with and a warning."""
    folder, is_outdated = store.folder, False
    # Format 1 evaluated the rows in their order, and let broken parameters pass.
    has_new_evaluate = is_old and problem.evaluate is None and problem.batch_size
    for name in store.optimizers:
        if not (saved := store.load_all(name)):
            continue
        run = _choose_witness(saved)
        old, again = saved[run], _remake(make, Job(name, run))
        start = abs(saved[SCOUT].cost) if SCOUT in saved else math.inf
        size = start if start < math.inf else 0.0
        is_same_value = _agree(lambda x: [x.cost], old, again, size)
        is_same_curve = run == SCOUT or _agree(lambda x: x.curve, old, again, size)
        is_excused = has_new_evaluate or (is_old and again(0).cost == math.inf)
        if not is_same_curve or not (is_same_value or is_excused):
            raise folder.from_another(
                f"a saved run of optimizers[{name!r}] gives other values now,"
                " so that, the loss, init, evaluate or the schedule has changed"
            )
        if not is_same_value or (is_old and _best_is_broken(name, saved, make)):
            is_outdated = True
        else:
            _check_metrics(folder, name, saved, make)
    if is_outdated:
        return store._replace(old_metrics=None), (
            f"The runs in the checkpoint {folder.path} train as before, but their"
            " values differ, because the default evaluate now shuffles the rows and a"
            " run needs finite parameters. They are made afresh; no file is deleted."
        )
    return store, (
        f"The checkpoint {folder.path} cannot be proved to be this trial's:"
        f" {doubt}. It is resumed, because saved runs came out the same again."
    )


def _choose_witness(saved: Records) -> Run:
    """The run at the lowest rate that got somewhere.

    Near the best rate, training may magnify another version's rounding without limit.
    """
    runs = [run for run in saved if run != SCOUT]
    start = saved[SCOUT].cost if SCOUT in saved else math.nan
    best = min((saved[run].cost for run in runs), default=math.nan)
    moved = [run for run in runs if saved[run].cost <= start - (start - best) / 10]
    return min(moved or runs, key=lambda run: (run.rate, run.seed), default=SCOUT)


def _best_is_broken(name: str, saved: Records, make: Make) -> bool:
    best = min(saved, key=lambda run: saved[run].cost)
    return saved[best].cost < math.inf and make(Job(name, best)).cost == math.inf


def _check_metrics(folder: Folder, name: str, saved: Records, make: Make) -> None:
    finals = [run for run, x in saved.items() if run.stage == FINAL and x.metrics]
    if not finals:
        return
    old, again = saved[finals[0]], _remake(make, Job(name, finals[0]))
    is_same_run = old.cost == again(0).cost < math.inf
    if is_same_run and not _agree(lambda x: x.metrics.values(), old, again, 0.0):
        raise folder.from_another("metrics has changed")


def _remake(make: Make, job: Job) -> Callable[[int], Record]:
    """Gives the run again for 0, and otherwise a twin at a nudged rate."""

    @functools.cache
    def again(twin: int) -> Record:
        if twin == 0:
            return make(job)
        rate = recheck.nudge(np.array(job.run.rate, "f"), np.random.default_rng(twin))
        return make(job._replace(run=job.run._replace(rate=float(rate))))

    return again


def _agree(
    read: Callable[[Record], Iterable[float]],
    old: Record,
    again: Callable[[int], Record],
    size: float,
) -> bool:
    """Whether what it reads is the same to 0.1%, or to a millionth of `size`."""

    def table(records: list[Record], rows: np.ndarray | slice) -> Table:
        numbers = np.array([list(read(x)) for x in records])[:, rows].reshape(-1, 1)
        return Table(numbers, np.zeros_like(numbers))

    def make_twins(rows: np.ndarray, count: int) -> Table:
        return table([again(twin) for twin in range(1, count + 1)], rows)

    saved, new = table([old], slice(None)), table([again(0)], slice(None))
    allowed = 1e-3 * np.nan_to_num(abs(new.numbers), posinf=0) + 1e-6 * size
    return recheck.agree(saved, new, allowed, make_twins, recheck.FEW_TWINS)
