"""What the studies share: named trials, their tables, and a command line.

A study is a dict of parts, each a function of a `Study`. A part that is stopped goes
on from its checkpoints, and a trial whose rows are in the table is not run again.
"""

import argparse
import csv
import functools
import signal
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
import xarray as xr

from powergrad_optax import experiments
from studies.files import DataError

Row = dict[str, Any]
# Columns that hold several entries. All others hold a number, or else text.
_LISTS = {"values": float, "better_than": str, "worse_than": str}


class Workload(NamedTuple):
    """The arguments of `trial`, and the `matrices` to give `h_muon`."""

    loss: Callable[[Any, Any, Any], Any]
    init: Callable[[Any], Any]
    steps: int
    data: Any
    batch_size: int | None = None
    evaluate: Callable[[Any], Any] | None = None
    metrics: Callable[[Any], dict[str, Any]] | None = None
    matrices: Any = None


class Study(NamedTuple):
    results: Path  # The tables, which are committed.
    checkpoints: Path
    images: Path
    threads: int | None = None
    again: bool = False  # Whether to redo trials that are in their table.

    def lacks(self, table: str, name: str) -> bool:
        return self.again or not self.read(table, name)

    def trial(self, table: str, name: str, work: Workload, **options: Any) -> list[Row]:
        """Runs `experiments.trial`, and keeps its rows in a table."""
        arguments = {k: x for k, x in work._asdict().items() if k != "matrices"}
        run = functools.partial(experiments.trial, **arguments, **options)
        return self._keep(table, name, functools.partial(run, threads=self.threads))

    def trial_loop(self, table: str, name: str, *args: Any, **kwargs: Any) -> list[Row]:
        """The same for `experiments.trial_loop`."""
        run = functools.partial(experiments.trial_loop, *args, **kwargs)
        with ThreadPoolExecutor(self.threads or joblib.cpu_count()) as pool:
            return self._keep(table, name, functools.partial(run, executor=pool))

    def _keep(self, table: str, name: str, run: Callable[..., xr.Dataset]) -> list[Row]:
        if self.lacks(table, name):
            start = time.perf_counter()
            result = run(checkpoint=self.checkpoints / table / name)
            print(f"\n{table}: {name} ({time.perf_counter() - start:.0f} s)")
            print(experiments.summary(result), flush=True)
            self.write(table, name, to_rows(result))
        return self.read(table, name)

    def read(self, table: str, name: str | None = None) -> list[Row]:
        """All of a table's rows, or those of one trial."""
        rows = [{k: _parse(k, x) for k, x in row.items()} for row in self._text(table)]
        return [row for row in rows if name in (None, row["trial"])]

    def write(self, table: str, name: str, rows: Iterable[Row]) -> None:
        """Replaces the rows of one trial. They may have any columns."""
        kept = [row for row in self._text(table) if row["trial"] != name]
        kept += [{"trial": name} | {k: _format(x) for k, x in r.items()} for r in rows]
        self.results.mkdir(parents=True, exist_ok=True)
        draft = self.results / f"{table}.tmp"
        with draft.open("w", newline="", encoding="utf-8") as file:
            columns = list(dict.fromkeys(column for row in kept for column in row))
            writer = csv.DictWriter(file, columns, lineterminator="\n")
            writer.writeheader()
            writer.writerows(kept)
        draft.replace(draft.with_suffix(".csv"))

    def _text(self, table: str) -> list[dict[str, str]]:
        if not (path := self.results / f"{table}.csv").exists():
            return []
        with path.open(newline="", encoding="utf-8") as file:
            return list(csv.DictReader(file))


def to_rows(result: xr.Dataset) -> list[Row]:
    """A row for each optimizer. `value` is the mean of `values`, one for each seed.

    That mean is geometric, and `effect` a ratio, if all the values are positive.
    """
    rows = []
    for name in result["optimizer"].values:
        one = result.sel(optimizer=name)
        values, rivals = one["value"].values, one["rival"].values
        ratios = result.attrs["scale"] == "ratio"
        row = {
            "optimizer": name,
            "steps": result.attrs["steps"],
            "batch_size": result.attrs.get("batch_size", ""),
            "learning_rate": one["learning_rate"].item(),
            "value": np.exp(np.log(values).mean()) if ratios else values.mean(),
            "values": list(values),
            **{k: one[k].item() for k in ("effect", "effect_low", "effect_high")},
            "verdict": one["verdict"].item(),
            "better_than": list(rivals[one["pair_verdict"].values == "better"]),
            "worse_than": list(rivals[one["pair_verdict"].values == "worse"]),
            "seconds_per_step": one["seconds_per_step"].item(),
        }
        if "metrics" in one:
            means = one["metrics"].values.mean(axis=0)
            row |= dict(zip(one["metric"].values, means, strict=True))
        rows.append(row)
    return rows


def read_only(
    argv: list[str], known: Sequence[str], load: Callable[[str], Workload]
) -> tuple[Callable[..., Callable[[Study], None]], list[str]]:
    """Reads --only, and returns `on` and the rest of the command line.

    `on(names, part)` is a part that runs on each of these workloads that was chosen.
    """
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--only", action="append", choices=known)
    chosen, rest = parser.parse_known_args(argv)

    def on(names: Iterable[str], part: Callable[..., None]) -> Callable[[Study], None]:
        def run(study: Study) -> None:
            for name in filter((chosen.only or known).__contains__, names):
                part(study, name, load(name))

        return run

    return on, rest


def main(
    parts: Mapping[str, Callable[[Study], object]],
    folder: Path,
    description: str | None,
    argv: list[str] | None = None,
) -> None:
    """The command line of the study in `folder`."""
    parser = argparse.ArgumentParser(
        f"python -m studies.{folder.name}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("parts", nargs="+", choices=list(parts), help="run in the order given")
    add("--minutes", type=float, help="stop after this long")
    add("--results", type=Path, default=folder / "results", help="for the tables")
    add("--checkpoints", type=Path, default=Path("powergrad-studies", folder.name))
    add("--images", type=Path, default=Path("docs/images"), help="for the pictures")
    add("--threads", type=int, help="runs at once; by default one for each core")
    add("--again", action="store_true", help="redo trials that are in the tables")
    args = parser.parse_args(argv)
    if args.minutes is not None and not 0 < args.minutes < 1e6:
        parser.error(f"--minutes must be a positive number, got {args.minutes}")
    study = Study(args.results, args.checkpoints, args.images, args.threads, args.again)

    try:
        if args.minutes:
            signal.signal(signal.SIGALRM, signal.default_int_handler)  # As Ctrl-C.
            signal.setitimer(signal.ITIMER_REAL, 60 * args.minutes)
        for name in args.parts:
            parts[name](study)
    except DataError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        print("Stopped. Every finished run is saved, and the same command resumes.")
    finally:
        if args.minutes:
            signal.setitimer(signal.ITIMER_REAL, 0)


def _format(value: Any) -> str:
    if isinstance(value, list):
        return ";".join(map(_format, value))
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)


def _parse(column: str, text: str) -> Any:
    if column in _LISTS:
        return [_LISTS[column](x) for x in text.split(";") if x]
    if column not in ("trial", "optimizer"):
        for number in int, float:
            try:
                return number(text)
            except ValueError:
                pass
    return text
