"""The landscape that a command line names: a built-in one, or `file.py:function`."""

import inspect
import os
import sys
import types
from pathlib import Path
from typing import Any

import jax

from powergrad_optax.experiments._cli.names import resolve
from powergrad_optax.experiments._landscapes import LANDSCAPES, Landscape


def find_landscape(text: str, bounds: list[float] | None) -> tuple[str, Landscape]:
    """Its name, and the landscape. `bounds` replace any domain that it has."""
    file, _, name = text.rpartition(":")
    if file:
        found = _load(Path(os.path.expanduser(file)), name)
    elif text.endswith(".py"):
        raise ValueError(f"Name a function in the file, as in {text}:loss.")
    else:
        name = resolve("landscape", text, LANDSCAPES)
        found = LANDSCAPES[name]

    given = found if isinstance(found, Landscape) else None
    if bounds is None:
        if given is None:
            raise ValueError(f"{text} needs a domain, such as --domain -4 4.")
        return name, given
    if len(bounds) % 2:
        raise ValueError(f"--domain takes pairs LOW HIGH, got {len(bounds)} numbers.")
    domain = list(zip(bounds[::2], bounds[1::2], strict=True))
    size = len(given.domain) if given else _count_arguments(found)
    if len(domain) == 1:
        domain *= size if given or size > 1 else 2
    if (given or size > 1) and len(domain) != size:
        raise ValueError(
            f"{name} has {size} coordinates, but --domain has {len(domain)}."
        )
    if given:
        return name, Landscape(given.function, domain, given.minimizer)
    return name, Landscape((lambda point: found(*point)) if size > 1 else found, domain)


def _load(path: Path, name: str) -> Any:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        code = compile(path.read_bytes(), str(path), "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        raise ValueError(
            f"{path} must be Python code, saved as UTF-8."
            f" {type(error).__name__}: {error}"
        ) from None
    module = types.ModuleType("powergrad_objective")
    names = vars(module)
    names["__file__"] = str(path)
    sys.modules[module.__name__] = module  # A dataclass looks its module up.
    sys.path.insert(0, str(path.parent))  # As when Python runs it, for its imports.
    try:
        with jax.enable_x64(True):  # For the file's constants.
            exec(code, names)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{path} raised {type(error).__name__}: {error}") from error
    functions = [key for key, value in names.items() if callable(value)]
    if not functions:
        raise ValueError(f"{path} defines no function.")
    return names[name if name in functions else resolve("function", name, functions)]


def _count_arguments(function: Any) -> int:
    """1 for f(point), 2 for f(x, y), and so on."""
    return sum(
        p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        for p in inspect.signature(function).parameters.values()
    )
