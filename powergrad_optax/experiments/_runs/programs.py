"""Compiles programs, and remembers the latest by the modules that JAX exports.

An exported module is the whole program, with its own copy of every constant. The cache
is keyed on it and compiles from it, so it holds no function or array of the user's.
"""

import functools
import hashlib
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
from jax.extend.mlir import ir
from jax.interpreters import mlir

from powergrad_optax.experiments._runs import traces

Record = TypeVar("Record", bound=type)
# It compiles when first called, from any thread, and returns the executable.
Pending = Callable[[], jax.stages.Compiled]

_MOST_ENTRIES, _MOST_BYTES = 128, 1_000_000  # The second is for each module.
# A later JAX need not understand a module's layouts, but ours end with the process.
_LAYOUTS = jax.export.DisabledSafetyCheck.custom_call("LayoutConstraint")
_cache: OrderedDict[Hashable, Pending] = OrderedDict()
_lock = threading.Lock()


class Program(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]  # Shapes.
    in_shardings: Any
    out_shardings: Any
    platform: str
    donated: tuple[int, ...] = ()
    options: tuple[tuple[str, Any], ...] = ()  # For XLA, which need not know them.

    def jit(self) -> Any:
        return jax.jit(
            self.function,
            in_shardings=self.in_shardings,
            out_shardings=self.out_shardings,
            donate_argnums=self.donated,
        )


def exportable(record: Record) -> Record:
    """Decorates a named tuple that programs take or return."""
    name = f"{record.__module__}.{record.__qualname__}"
    jax.export.register_namedtuple_serialization(record, serialized_name=name)
    return record


def prepare(program: Program) -> Pending:
    """Lowers it if it is new. Call this in the user's thread, for their settings."""
    exported = export(program)
    if exported is None or len(exported.mlir_module_serialized) > _MOST_BYTES:
        return _lower(program)

    def lower_module() -> Pending:
        # Until it has been serialized, an export holds on to the user's functions.
        copy = jax.export.deserialize(exported.serialize())
        return _lower(program._replace(function=copy.call))

    try:
        key = digest_module(exported), exported.out_tree, exported.out_avals
        return _remember(key, program, lower_module)
    except Exception as error:
        # JAX 0.8 cannot call a module that takes a random key.
        if not any(map(traces.is_key, exported.in_avals)):
            _warn_of_surprise(program, error)
        return _lower(program)


def prepare_known(program: Program, key: Hashable, fallback: Program) -> Pending:
    """For a caller whose `key` says all that both compute. XLA may refuse the first."""
    return _remember(key, program, lambda: _lower(program, fallback))


def export(program: Program) -> jax.export.Exported | None:
    """None if a module cannot hold all of the program, as with a host callback."""
    try:
        exporter = jax.export.export(
            program.jit(), platforms=[program.platform], disabled_checks=[_LAYOUTS]
        )
        exported = exporter(*program.arguments)
    except Exception as error:
        known = isinstance(error, NotImplementedError) or "custom call" in str(error)
        if not known:
            _warn_of_surprise(program, error)
        return None
    takes_more = len(exported.in_avals) != len(jax.tree.leaves(program.arguments))
    return None if takes_more else exported


def digest_module(exported: jax.export.Exported) -> str:
    """With the arguments that it reads, and without the locations of its code."""
    with mlir.make_ir_context():
        module = ir.Module.parse(exported.mlir_module())
        text = module.operation.get_asm(enable_debug_info=False)
    return hashlib.sha256(f"{exported.module_kept_var_idx}{text}".encode()).hexdigest()


def _warn_of_surprise(program: Program, error: Exception) -> None:
    program.jit().lower(*program.arguments)  # This raises if the program is at fault.
    warnings.warn(
        f"A program cannot be cached under JAX {jax.__version__}, so every call will"
        f" compile it again. Please report this: {error!r}",
        stacklevel=1,
    )


def _remember(key: Hashable, like: Program, lower: Callable[[], Pending]) -> Pending:
    leaves, structure = jax.tree.flatten(like._replace(function=None))
    key = key, structure, *leaves
    with _lock:
        if key not in _cache:
            _cache[key] = lower()
        _cache.move_to_end(key)
        if len(_cache) > _MOST_ENTRIES:
            _cache.popitem(last=False)
        return _cache[key]


def _lower(program: Program, fallback: Program | None = None) -> Pending:
    lowered, lock = program.jit().lower(*program.arguments), threading.Lock()

    @functools.cache
    def compile_() -> jax.stages.Compiled:
        try:
            return lowered.compile(dict(program.options))
        except jax.errors.JaxRuntimeError:  # XLA does not promise to keep its options.
            if fallback is None:
                return lowered.compile()
            return fallback.jit().lower(*fallback.arguments).compile()

    def wait() -> jax.stages.Compiled:
        with lock:
            return compile_()

    return wait
