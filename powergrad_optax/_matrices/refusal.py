"""The errors that ask for rules. They fit on a screen, and hold rules to paste."""

import re
from collections.abc import Callable
from typing import Any

from powergrad_optax._matrices.leaves import Leaf, Reading

_MOST_LEAVES, _MOST_RULES = 4, 8

Pair = tuple[Leaf, Reading]


class NeedsRulesError(ValueError):
    """It carries every leaf's reading, from which `matrix_table` makes its rows."""

    readings: dict[tuple[str, ...], Reading]


def after_naming(found: list[Leaf], readings: list[Reading]) -> None:
    """Raises if a reading by names is in doubt."""
    pairs = list(zip(found, readings, strict=True))
    if not (refused := [pair for pair in pairs if pair[1].doubt]):
        return
    lines = [
        "Their names and shapes do not tell how to read these leaves as matrices:",
        *_list(refused),
        "Let the model's forward pass tell, and pass the result as `matrices`:",
        "  matrices = pg.find_matrices(model.apply, variables, inputs)",
        "Or give rules, and pass matrices=lambda p: pg.matrix_axes(p, rules).",
    ]
    if all(reading.axes for _, reading in refused):
        lines.append("To read them by their names, as a stored state may need:")
        lines.append(_rules(pairs, lambda _, reading: reading.axes))
    error = NeedsRulesError("\n".join(lines + _offers(pairs)))
    error.readings = {leaf.path: reading for leaf, reading in pairs}
    raise error


def after_tracing(found: list[Leaf], readings: list[Reading]) -> None:
    """Raises if a reading by use is in doubt."""
    pairs = list(zip(found, readings, strict=True))
    if refused := [pair for pair in pairs if pair[1].doubt]:
        lines = [
            "The forward pass does not tell how to read these leaves as matrices:",
            *_list(refused),
            "Give each a rule, and pass rules=rules to find_matrices.",
        ]
        raise ValueError("\n".join(lines + _offers(pairs)))


def _list(refused: list[Pair]) -> list[str]:
    lines = [
        f"  {leaf.name or 'the array'}, of shape {leaf.shape}: {reading.doubt}"
        for leaf, reading in refused[:_MOST_LEAVES]
    ]
    more = len(refused) - len(lines)
    return lines + [f"  and {more} more"] * (more > 0)


def _offers(pairs: list[Pair]) -> list[str]:
    def stack(leaf: Leaf, _: Reading) -> Any:
        return len(leaf.shape) - 2, len(leaf.shape) - 1

    def convolution(leaf: Leaf, _: Reading) -> Any:
        return tuple(range(len(leaf.shape) - 1)), len(leaf.shape) - 1

    lines = [
        "If they are matrices, or stacks of them as under scan:",
        _rules(pairs, stack),
    ]
    if any(len(x.shape) > 2 and read.doubt and not read.axes for x, read in pairs):
        lines += ["If they are convolutions, outputs last:", _rules(pairs, convolution)]
    return [*lines, "To leave them to Adam:", _rules(pairs, lambda *_: None)]


def _rules(pairs: list[Pair], choose: Callable[[Leaf, Reading], Any]) -> str:
    """A line of code that gives the chosen axes to the refused leaves, and no other."""
    codes = {}
    for leaf, reading in (pair for pair in pairs if pair[0].is_trained):
        axes = choose(leaf, reading) if reading.doubt else ()
        code = f"optax.contrib.MuonDimensionNumbers{tuple(axes)}" if axes else "None"
        codes[leaf.name] = code if reading.doubt else ""
    left, patterns = [name for name in codes if codes[name]], {}
    for _ in range(_MOST_RULES):
        if left:
            pattern = _pattern(left[0], codes)
            patterns.setdefault(codes[left[0]], []).append(pattern)
            left = [name for name in left if not re.search(pattern, name)]
    rules = ", ".join(f"{'|'.join(x)!r}: {code}" for code, x in patterns.items())
    return f"  rules = {{{rules}}}" + f"  # {len(left)} more need one." * bool(left)


def _pattern(name: str, codes: dict[str, str]) -> str:
    """The shortest end of the path, with any numbers, that fits its like alone."""
    parts = [re.sub(r"\d+", "[0-9]+", re.escape(x)) for x in name.split("/")]
    ends = (f"(^|/){'/'.join(parts[-n:])}$" for n in range(2, max(len(parts), 2) + 1))
    others = [other for other, code in codes.items() if code != codes[name]]
    fitting = (x for x in ends if not any(map(re.compile(x).search, others)))
    return next(fitting, f"^{re.escape(name)}$")
