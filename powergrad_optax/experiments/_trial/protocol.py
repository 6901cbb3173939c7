"""Makes the runs that the judge asks for, as many at once as it allows."""

import collections
import itertools
import queue
import sys
from collections.abc import Callable, Mapping
from concurrent.futures import wait

from powergrad_optax.experiments._judge import search
from powergrad_optax.experiments._judge.search import FINAL, Run
from powergrad_optax.experiments._runs import devices
from powergrad_optax.experiments._runs.progress import run_counter
from powergrad_optax.experiments._trial import runs
from powergrad_optax.experiments._trial.options import Options
from powergrad_optax.experiments._trial.runs import SCOUT, Job, Maker, Record, Records

Save = Callable[[Job, Record], None]


def run_protocol(
    options: Options, maker: Maker, saved: Mapping[Job, Record], save: Save | None
) -> dict[str, Records]:
    """No optimizer waits for another, unless the workers span processes."""
    workers = maker.workers
    known, turns = dict(saved), itertools.cycle(range(workers.processes))
    records: dict[str, Records] = {name: {} for name in options.entries}
    asked: dict[str, list[Run]] = {name: [] for name in records}

    def ask(name: str) -> list[Job]:
        """Its next runs that are not saved, once all its earlier ones have ended."""
        while all(Job(name, run) in known for run in reversed(asked[name])):
            records[name] |= {run: known[Job(name, run)] for run in asked[name]}
            asked[name] = _next_runs(name, records[name], options)
            jobs = [job for run in asked[name] if (job := Job(name, run)) not in known]
            if jobs or not asked[name]:
                return jobs
        return []

    def accept(job: Job, record: Record, others: int) -> list[Job]:
        known[job] = record
        jobs = ask(job.optimizer) if workers.processes == 1 else []
        if job.run != SCOUT:
            ahead = sum(_runs_ahead(records[x], asked[x], options) for x in asked)
            value = options.sign * record.cost
            text = f"{job.optimizer!r} at the rate {job.run.rate} gave {value:.6g}"
            count(text, others + len(jobs) + ahead // workers.processes)
        return jobs

    with run_counter(options.progress) as count:
        while True:
            # Processes take the jobs in turn, and tell each other of all that ended.
            known |= devices.merge(workers, known)
            if not (jobs := [job for name in records for job in ask(name)]):
                return records
            mine = [job for job in jobs if next(turns) == workers.rank]
            with devices.together(workers):
                _work_off(mine, maker, save, accept)


def first_rate(name: str, records: Records, options: Options) -> float:
    return options.first_rates[name] or records[SCOUT].guess


def _next_runs(name: str, records: Records, options: Options) -> list[Run]:
    if options.first_rates[name] is None and not records:
        return [SCOUT]
    costs, rate = runs.costs_of(records), first_rate(name, records, options)
    return search.next_runs(costs, rate, options.seeds, options.max_runs)


def _runs_ahead(made: Records, asked: list[Run], options: Options) -> int:
    """How many more runs an optimizer will probably ask for."""
    if not asked or asked[0].stage == FINAL:
        return 0
    usual = search.USUAL_TUNING_RUNS + options.seeds
    total = min(usual, options.max_runs or usual) + (SCOUT in [*made, *asked])
    return max(total - len(made) - len(asked), options.seeds)


def _work_off(
    jobs: list[Job],
    maker: Maker,
    save: Save | None,
    accept: Callable[[Job, Record, int], list[Job]],
) -> None:
    """Saves each run as it ends. `accept` hears how many are left, and may add more."""
    waiting, flying, done = collections.deque(jobs), {}, queue.SimpleQueue()
    try:
        while waiting or flying:
            while waiting and done.empty():
                job = waiting.popleft()
                flying[future := maker.submit(job)] = job
                future.add_done_callback(done.put)
            job = flying[future := done.get()]
            record = maker.wait(job, future)
            if save:
                save(job, record)
            del flying[future]
            waiting.extend(accept(job, record, len(waiting) + len(flying)))
    except Exception as error:
        # Dask shows no run as running, and would cancel even those that are.
        can_cancel = any(future.running() for future in flying)
        begun = [x for x in flying if not x.done() and not (can_cancel and x.cancel())]
        if save and begun:
            print(f"{error!r}. Waiting to save {len(begun)} runs.", file=sys.stderr)
            wait(begun)
        raise
    finally:
        ended = [future for future in flying if not future.cancel() and future.done()]
        for future in ended:
            if save and future.exception() is None:
                save(flying[future], future.result())
