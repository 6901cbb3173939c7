"""The optimizers and the schedule that a trial names itself, and the code for each."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

import powergrad_optax as pg
from powergrad_optax.experiments._runs.arguments import read_optimizers

Factory = Callable[..., Any]

_EXPONENTS = 0.5, 0.75, 1.2
_SPECTRAL_EXPONENTS = -0.25, -0.5
_LIBRARIES = {"optax": optax, "optax.contrib": optax.contrib, "pg": pg}
_UNKNOWN = "factory(learning_rate=SCHEDULE)"
_NORMALISE = (
    "optax.stateless(lambda g, _:"
    " optax.tree.scale(1 / ((n := optax.tree.norm(g)) + (n == 0)), g))"
)
# The states of transformations that add up gradients, which the power should follow.
_GATHERERS: dict[type, str] = {
    optax.MultiStepsState: "optax.MultiSteps",
    optax.ApplyEvery: "optax.apply_every",
    optax.contrib.DifferentiallyPrivateAggregateState: "private aggregation",
}
_MISPLACED = (
    "The factory uses {}, and a trial of one bare factory would put the power in front"
    " of it, and so change each gradient before they are added up. Pass a dict of"
    " optimizers, with pg.power_gradient behind any accumulation and clipping."
)


class Entry(NamedTuple):
    factory: Factory  # No lambda of ours, since an executor may have to pickle it.
    code: str = ""  # With SCHEDULE for the schedule. Empty if the user named it.
    is_standard: bool = False  # Whether it is made of Optax's and our optimizers alone.
    without_power: str = ""  # The entry that differs from this one only in the power.
    is_rival: bool = False


def read_entries(optimizers: Any, rivals: bool) -> dict[str, Entry]:
    if hasattr(optimizers, "init") and hasattr(optimizers, "update"):
        raise TypeError(
            "optimizers must be a factory that makes an optimizer, or a dict of them,"
            " got an optimizer. Pass optax.adam, not optax.adam(0.1)."
        )
    if optimizers is None or callable(optimizers):
        entries = _defaults() if optimizers is None else _variants(optimizers)
        return {name: x for name, x in entries.items() if rivals or not x.is_rival}
    factories = read_optimizers(optimizers)
    if rivals:
        raise ValueError(
            "rivals=True needs the default optimizers or one bare factory. With a dict"
            " of optimizers, add the rivals to it yourself."
        )
    return {name: _entry(x)._replace(code="") for name, x in factories.items()}


def default_schedule(rate: Any, steps: int) -> optax.Schedule:
    """Up from 0 over a twentieth of the steps, and then down to 0."""
    up = steps // 20
    down = optax.linear_schedule(rate, 0, steps - up)
    if not up:
        return down
    return optax.join_schedules([optax.linear_schedule(0, rate, up), down], [up])


def write_code(entry: Entry, rate: float, steps: int, schedule: Any) -> str:
    """An expression for the tuned optimizer."""
    up = steps // 20
    text = f"optax.linear_schedule({rate}, 0, {steps - up})"
    if schedule is not default_schedule:
        text = f"{_library_name(schedule) or 'schedule'}({rate}, {steps})"
    elif up:
        warm_up = f"optax.linear_schedule(0, {rate}, {up})"
        text = f"optax.join_schedules([{warm_up}, {text}], [{up}])"
    return entry.code.replace("SCHEDULE", text, 1)


def _defaults() -> dict[str, Entry]:
    partial, plain = functools.partial, "adam, b2=0.99"
    entries = {"adam": _entry(optax.adam), plain: _entry(partial(optax.adam, b2=0.99))}
    for H in _EXPONENTS:
        powered = _entry(partial(pg.h_adam, H=H))
        entries[f"h-adam, H={H}"] = powered._replace(without_power=plain)
    return entries | _adam_rivals()


def _exponent_variants(factory: Factory, label: str) -> dict[str, Entry]:
    """H = 0 is Muon or SOAP, and so stands for no power. The user's own H is added."""
    plain = f"{label}, H=0"
    entries = {
        "adam": _entry(optax.adam),
        plain: _entry(functools.partial(factory, H=0)),
    }
    own = getattr(factory, "keywords", {}).get("H", 0)
    for H in *_SPECTRAL_EXPONENTS, own:
        name = f"{label}, H scheduled" if callable(H) else f"{label}, H={H:g}"
        powered = _entry(functools.partial(factory, H=H))
        entries.setdefault(name, powered._replace(without_power=plain))
    return entries | _adam_rivals()


def _adam_rivals() -> dict[str, Entry]:
    short_memory = _entry(functools.partial(optax.adam, b1=0.95, b2=0.95))
    nadam = _entry(functools.partial(optax.adam, b1=0.95, b2=0.99, nesterov=True))
    return {
        "adam, b1=b2=0.95": short_memory._replace(is_rival=True),
        "nadam, normalised": _normalised(nadam),
    }


def _variants(factory: Factory) -> dict[str, Entry]:
    function = factory.func if isinstance(factory, functools.partial) else factory
    name = getattr(function, "__name__", "")
    if _has_exponent(function):
        return _exponent_variants(factory, name.replace("_", "-"))
    name, plain = name if name.isidentifier() else "factory", _entry(factory)
    entries = {name: plain}
    for H in _EXPONENTS:
        power = functools.partial(pg.power_gradient, H)
        powered = _behind(power, f"pg.power_gradient({H})", plain)
        entries[f"{name}, H={H}"] = powered._replace(without_power=name)
    return entries | {f"{name}, normalised": _normalised(plain)}


def _normalised(entry: Entry) -> Entry:
    normalise = functools.partial(optax.stateless, _divide_by_norm)
    return _behind(normalise, _NORMALISE, entry)._replace(is_rival=True)


def _divide_by_norm(gradient: optax.Updates, params: Any) -> optax.Updates:
    norm = optax.tree.norm(gradient)
    return optax.tree.scale(1 / jnp.where(norm == 0, 1, norm), gradient)


def _behind(first: Callable[[], Any], code: str, entry: Entry) -> Entry:
    factory = functools.partial(_chain, first, entry.factory)
    return entry._replace(factory=factory, code=f"optax.chain({code}, {entry.code})")


def _chain(first: Callable[[], Any], factory: Factory, learning_rate: Any) -> Any:
    tx = optax.chain(first(), factory(learning_rate=learning_rate))

    def init(params: optax.Params) -> optax.OptState:
        state = tx.init(params)
        for node in jax.tree.leaves(state, lambda x: type(x) in _GATHERERS):
            if name := _GATHERERS.get(type(node)):
                raise ValueError(_MISPLACED.format(name))
        return state

    return tx._replace(init=init)


def _entry(factory: Factory) -> Entry:
    """Its code names the factory only where that is certain."""
    function, keywords = factory, {}
    is_plain_partial = type(factory) is functools.partial  # No subclass of it.
    if isinstance(factory, functools.partial) and is_plain_partial and not factory.args:
        function, keywords = factory.func, factory.keywords
    name = _library_name(function)
    is_literal = {key: _is_literal(x) for key, x in keywords.items()}
    # A trial changes the H of these two, so "factory" would not be what it ran. A value
    # that cannot be written out goes by its keyword, as in `matrices=matrices`.
    if name is None or not (all(is_literal.values()) or _has_exponent(function)):
        return Entry(factory, _UNKNOWN)
    rest = "".join(
        f", {key}={repr(x) if is_literal[key] else key}"
        for key, x in keywords.items()
        if key != "learning_rate"
    )
    return Entry(factory, f"{name}(learning_rate=SCHEDULE{rest})", is_standard=True)


def _has_exponent(function: Any) -> bool:
    return function is pg.h_muon or function is pg.h_soap


def _library_name(function: Any) -> str | None:
    for prefix, module in _LIBRARIES.items():
        for name, member in vars(module).items():
            if member is function and not name.startswith("_"):
                return f"{prefix}.{name}"
    return None


def _is_literal(x: Any) -> bool:
    if type(x) is float:
        return math.isfinite(x)
    return x is None or type(x) in (bool, int, str)
