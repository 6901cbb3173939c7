"""Optimizers by name: the paper's, and Optax's with or without the power."""

import difflib
import functools
import inspect
import re
from collections.abc import Callable, Iterable
from typing import Any

import optax

import powergrad_optax as pg

Factory = Callable[..., optax.GradientTransformation]

# In the order of the rows of the paper's third figure.
PAPER: dict[str, Factory] = {
    "nag": functools.partial(pg.h_nag, H=1),
    "h-nag": pg.h_nag,
    "amsgrad": functools.partial(pg.h_amsgrad, H=1),
    "h-amsgrad": pg.h_amsgrad,
    "adam": functools.partial(pg.h_adam, H=1),
    "h-adam": pg.h_adam,
    "h(t)-adam": pg.ht_adam,
}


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
                methods.setdefault(f"h-{alias}", functools.partial(_powered, factory))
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


def _powered(factory: Factory, learning_rate: Any, H: Any = 0.5) -> Any:
    return optax.chain(pg.power_gradient(H), factory(learning_rate))
