"""The `powergrad` command line. It imports JAX only once the arguments are read."""

import argparse
import contextlib
import decimal
import io
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

_NAMES = """The optimizers are the paper's (nag, h-nag, amsgrad, h-amsgrad, adam,
h-adam, h(t)-adam; also gd and h-gd), and Optax's, with or without h- (rmsprop,
h-rmsprop). For Optax's own Adam and AMSGrad, write optax.adam or h-optax.amsgrad.
Case and punctuation do not matter."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"powergrad: {message}. See {self.prog} --help.\n")


def _parser() -> _Parser:
    parser = _Parser("powergrad", description="Experiments with power gradients.")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str, epilog: str | None = None) -> _Parser:
        sub = commands.add_parser(name, help=text, description=text, epilog=epilog)
        for flag, kind, default, metavar, what in (
            ("--out", _folder, f"powergrad-{name}", "DIR", "the folder to write to"),
            ("--starts", _whole, 100, "N", "how many starting points to score"),
            ("--seed", _whole, 0, "S", "seeds the draw of the starts"),
        ):
            what += " (default: %(default)s)"
            sub.add_argument(
                flag, type=kind, default=default, metavar=metavar, help=what
            )
        return sub

    add = command(
        "reproduce", "Run the paper's experiments and judge its claims."
    ).add_argument
    add("--quick", action="store_true", help="stop at 1,000 steps, not 10,000")
    add("--brief", action="store_true", help="print one line for each claim")

    add = command("sweep", "Compare optimizers on one landscape.", _NAMES).add_argument
    add(
        "landscape",
        metavar="LANDSCAPE",
        help="v1, v2, v3, v4, beale or file.py:function",
    )
    names: dict[str, Any] = {"nargs": "+", "action": "extend"}
    numbers: dict[str, Any] = names | {"type": float}
    add("--optimizers", **names, metavar="NAME", help="default: the paper's seven")
    add(
        "--domain",
        **numbers,
        metavar="LOW HIGH",
        help="a pair for both coordinates, or one for each",
    )
    add(
        "--learning-rates",
        **numbers,
        metavar="RATE",
        help="default: 1e-6, 1e-5, ..., 10",
    )
    add("--H", type=float, help="the exponent of the h- optimizers (default: 0.5)")
    add(
        "--steps",
        type=_whole,
        default=10_000,
        metavar="T",
        help="the time limit (default: 10000)",
    )
    add(
        "--target",
        type=float,
        help="the value to get below (default: 1e-4, for a minimum of 0)",
    )
    return parser


def _whole(text: str) -> int:
    """Reads 1000 from 1000, 1e3, 1_000, 1,000 or 1000.0. 1.000 could mean either."""
    word = text.strip()
    if re.fullmatch(r"[1-9]\d{0,2}([,' \xa0\u202f]\d{3})+", word):
        word = re.sub(r"\D", "", word)
    if re.fullmatch(r"[1-9]\d{0,2}(\.\d{3})+", word):
        raise argparse.ArgumentTypeError(
            f"{word!r} is ambiguous: write {word.replace('.', '')} without points"
        )
    with contextlib.suppress(decimal.InvalidOperation):
        number = decimal.Decimal(word)
        if number.is_finite() and number.adjusted() < 30 and number == int(number):
            return int(number)
    raise argparse.ArgumentTypeError(f"{word!r} is not a whole number")


def _folder(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _as_typed(words: Sequence[str]) -> list[str]:
    """Splits lists at commas, and keeps argparse from taking -1e3 for a flag."""
    result, in_list, is_number = [], False, False
    for word in words:
        if word.startswith("--"):
            flag, _, value = word.partition("=")
            in_list = flag in ("--optimizers", "--domain", "--learning-rates")
            is_number = not "--out".startswith(flag)
            if in_list and value:
                result.append(flag)
                word = value
        parts = filter(None, word.split(",")) if in_list else [word]
        result += [
            f" {p}" if is_number and re.match(r"-\.?\d", p) else p for p in parts
        ]
    return result


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command, and returns its exit status."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # Not every console has an η.
    args = vars(_parser().parse_args(_as_typed(sys.argv[1:] if argv is None else argv)))
    try:
        from powergrad_optax.experiments import _cli

        is_sweep = args.pop("command") == "sweep"
        (_cli.compare if is_sweep else _cli.reproduce)(**args)
    except (ImportError, MemoryError, OSError, TypeError, ValueError) as error:
        lines = str(error).strip().splitlines() or [type(error).__name__]
        print(f"powergrad: {lines[0]}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("powergrad: interrupted", file=sys.stderr, flush=True)
        os._exit(130)  # A normal exit would wait for the sweeps in other threads.
    return 0


if __name__ == "__main__":
    sys.exit(main())
