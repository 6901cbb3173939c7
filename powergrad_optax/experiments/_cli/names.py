"""Optimizers and other things by name, however the name is typed."""

import difflib
import functools
import inspect
import re
from collections.abc import Iterable
from typing import Any

import optax

import powergrad_optax as pg
from powergrad_optax.experiments._paper.methods import PAPER, Factory, powered


def simplify(name: str) -> str:
    """What is left of a name when case and punctuation are ignored."""
    return re.sub(r"[\W_]", "", name.casefold())


def resolve(kind: str, name: str, known: Iterable[str]) -> str:
    """The known name that `name` spells, however it is typed."""
    by_simple = {simplify(each): each for each in known}
    if simplify(name) in by_simple:
        return by_simple[simplify(name)]
    (nearest,) = difflib.get_close_matches(simplify(name), by_simple, n=1, cutoff=0)
    raise ValueError(f"Unknown {kind} {name!r}. Did you mean {by_simple[nearest]!r}?")


def find_method(name: str) -> tuple[str, Factory]:
    """The usual spelling of a name, and its factory, which takes `learning_rate`."""
    name = resolve("optimizer", name, _methods())
    return name, _methods()[name]


@functools.cache
def _methods() -> dict[str, Factory]:
    methods = PAPER | {"gd": functools.partial(pg.h_gd, H=1), "h-gd": pg.h_gd}
    for name, value in vars(optax).items():
        if not name.startswith("scale_by") and (factory := _by_learning_rate(value)):
            # The paper's Adam and AMSGrad keep their names; Optax's need the prefix.
            for alias in name, f"optax.{name}":
                methods.setdefault(alias, factory)
                methods.setdefault(f"h-{alias}", functools.partial(powered, factory))
    return methods


def _by_learning_rate(factory: Any) -> Factory | None:
    """If `factory` needs a learning rate and no more, a function of that alone."""
    if not (inspect.isfunction(factory) or isinstance(factory, functools.partial)):
        return None
    parameters = inspect.signature(factory).parameters
    first, *rest = parameters or [""]
    needed = [key for key in rest if parameters[key].default is inspect.Parameter.empty]
    if needed or not first.endswith("learning_rate"):
        return None
    seeded = {"key": 0} if "key" in rest else {}
    return lambda learning_rate: factory(learning_rate, **seeded)
