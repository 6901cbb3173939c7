"""The optimizers and the schedule that a trial names itself, and the code for each."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import optax

import powergrad_optax as pg
from powergrad_optax.experiments._runs.arguments import read_optimizers

_EXPONENTS = 0.5, 0.75, 1.2


class Entry(NamedTuple):
    factory: Callable[..., optax.GradientTransformation]
    code: str = ""  # With SCHEDULE for the schedule. Empty if the user named it.
    without_power: str = ""  # The entry that differs from this one only in the power.


def read_entries(optimizers: Any) -> dict[str, Entry]:
    if optimizers is None:
        rival = "adam, b2=0.99"
        return {
            "adam": _entry(optax.adam),
            rival: _entry(functools.partial(optax.adam, b2=0.99)),
        } | {
            f"h-adam, H={H}": _entry(functools.partial(pg.h_adam, H=H), rival)
            for H in _EXPONENTS
        }
    if hasattr(optimizers, "init") and hasattr(optimizers, "update"):
        raise TypeError(
            "optimizers must be a factory that makes an optimizer, or a dict of them,"
            " got an optimizer. Pass optax.adam, not optax.adam(0.1)."
        )
    if not callable(optimizers):
        return {name: Entry(f) for name, f in read_optimizers(optimizers).items()}
    name, plain = _name(optimizers).rpartition(".")[2], _entry(optimizers)
    return {name: plain} | {
        f"{name}, H={H}": Entry(
            functools.partial(_behind_power, optimizers, H),
            f"optax.chain(pg.power_gradient({H}), {plain.code})",
            name,
        )
        for H in _EXPONENTS
    }


def default_schedule(rate: Any, steps: int) -> optax.Schedule:
    """Up from 0 over a twentieth of the steps, and then down to 0."""
    up = steps // 20
    down = optax.linear_schedule(rate, 0, steps - up)
    return (
        optax.join_schedules([optax.linear_schedule(0, rate, up), down], [up])
        if up
        else down
    )


def write_code(entry: Entry, rate: float, steps: int, schedule: Any) -> str:
    """An expression for the tuned optimizer. `schedule` is None for the default."""
    up = steps // 20
    text = f"optax.linear_schedule({rate}, 0, {steps - up})"
    if schedule is not None:
        text = f"{_name(schedule, 'schedule')}({rate}, {steps})"
    elif up:
        warm_up = f"optax.linear_schedule(0, {rate}, {up})"
        text = f"optax.join_schedules([{warm_up}, {text}], [{up}])"
    return entry.code.replace("SCHEDULE", text)


def _behind_power(factory: Any, H: float, learning_rate: Any) -> Any:
    return optax.chain(pg.power_gradient(H), factory(learning_rate=learning_rate))


def _entry(factory: Any, without_power: str = "") -> Entry:
    keywords = getattr(factory, "keywords", {})
    if getattr(factory, "args", ()) or not all(
        isinstance(x, int | float | str | None) for x in keywords.values()
    ):
        return Entry(factory, "factory(learning_rate=SCHEDULE)", without_power)
    rest = "".join(f", {k}={x!r}" for k, x in keywords.items() if k != "learning_rate")
    return Entry(
        factory, f"{_name(factory)}(learning_rate=SCHEDULE{rest})", without_power
    )


def _name(function: Any, otherwise: str = "factory") -> str:
    if isinstance(function, functools.partial) and otherwise == "factory":
        function = function.func
    name = getattr(function, "__name__", "")
    for prefix, module in (
        ("optax", optax),
        ("optax.contrib", optax.contrib),
        ("pg", pg),
    ):
        if getattr(module, name, None) is function:
            return f"{prefix}.{name}"
    return name if name.isidentifier() else otherwise
