"""The fast path for tiny problems changes nothing but the speed."""

import functools
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.extend import core
from numpy.testing import assert_allclose

import powergrad_optax as pg
from powergrad_optax import experiments
from powergrad_optax.experiments._runs import programs, traces
from powergrad_optax.experiments._sweep import _scalars, plan, read_request
from powergrad_optax.experiments._sweep._scalars import expressions, kernel, primitives
from tests.experiments.common import bowl, one_step
from tests.experiments.expressions import COUNT, random_function

X = np.float32([[0.3, 0.9], [0.7, 0.2]])
OFFERS = 2 if jax.default_backend() == "cpu" else 1  # Only a CPU gets a layout.


@pytest.fixture
def taken(monkeypatch):
    """Whether each offer of a rule, for scalars and then for a layout, was taken."""
    found = []

    def offer(name, *args):
        answer = getattr(_scalars, name)(*args)
        found.append(answer is not None)
        return answer

    for name in "rewrite", "choose_layout":
        monkeypatch.setattr(plan, name, functools.partial(offer, name))
    return found


@pytest.mark.parametrize("number", range(COUNT))
def test_both_paths_agree_on_random_functions(monkeypatch, taken, number):
    def run():
        grid, function = {"learning_rate": 1e-3}, random_function(0, number)
        return experiments.sweep(function, {"a": optax.sgd}, grid, starts, 1, None)

    starts = np.random.default_rng(0).uniform(-0.9, 0.9, (50, 4))
    on_scalars = run()
    monkeypatch.setattr(plan, "rewrite", None)
    side_by_side = run()
    monkeypatch.setattr(plan, "choose_layout", None)
    ordinary = run()
    assert taken == [True] * OFFERS
    assert (ordinary["outcome"] == "out of steps").all()
    for name in "final_point", "final_value":
        for fast in on_scalars, side_by_side:
            assert_allclose(fast[name], ordinary[name], rtol=0, atol=1e-11)


def test_the_random_functions_use_every_accepted_primitive(monkeypatch):
    seen, read = set(), primitives.read_parameters

    def note(equation):
        seen.add(equation.primitive.name)
        return read(equation)

    monkeypatch.setattr(primitives, "read_parameters", note)
    for number in range(COUNT):
        function = jax.value_and_grad(random_function(0, number))
        expressions.to_expression(traces.trace(function, X.ravel()), "cpu")
    recent = "one_minus_square", "stack", "unstack"
    assert primitives.NAMES - seen == {x for x in recent if not hasattr(lax, f"{x}_p")}


def test_the_papers_problems_take_the_fast_path(taken):
    factories = {"a": pg.h_gd, "b": pg.h_nag, "c": pg.h_adam, "d": pg.h_amsgrad}
    beale, grid = experiments.LANDSCAPES["beale"].function, {"learning_rate": 0.1}
    request = read_request(beale, factories, grid, X, 1, threads=1)
    plan.make_plan(request)
    for landscape in experiments.LANDSCAPES.values():
        plan.make_plan(
            request._replace(function=landscape, optimizers={"a": pg.h_adam})
        )
    assert taken == [True] * (4 + len(experiments.LANDSCAPES))


def test_a_product_at_full_precision_takes_it_too(taken):
    with jax.default_matmul_precision("highest"):
        assert_allclose(one_step(lambda p: p @ p), 0)
    assert taken == [True]


def test_an_unknown_parameter_or_primitive_is_left_to_jax():
    (equation,) = jax.make_jaxpr(lax.exp)(1.0).eqns
    assert primitives.read_parameters(equation) == {}
    for other in (
        equation.replace(params=equation.params | {"new": None}),
        equation.replace(params={"out_dtype": np.dtype("e")}),
        equation.replace(primitive=core.Primitive("exp")),
    ):
        assert primitives.read_parameters(other) is None


def test_products_sorts_solves_and_ffts_take_the_ordinary_path(capfd, taken):
    def objective(p):
        matrix = jnp.outer(p, p) + jnp.eye(2)
        parts = jnp.linalg.solve(matrix, p), jnp.sort(p), abs(jnp.fft.fft(p))
        return bowl(np.ones((30, 2), "f") @ sum(parts))

    want = X - jax.jit(jax.vmap(jax.grad(objective)))(X) / 2
    assert_allclose(one_step(objective, starts=X), want, rtol=1e-5)
    assert taken == [False] * OFFERS
    assert capfd.readouterr().err == ""


def every_function(p):
    x, y = p
    names = "abs atan ceil cos cosh exp exp2 expm1 floor log log1p round sign sin sinh"
    names += " sqrt square tan tanh"
    terms = [getattr(jnp, name)(x) for name in names.split()]
    terms += [lax.logistic(x), lax.rsqrt(x), x**y, x**3, lax.rem(x, y)]
    terms += [y * lax.erf(lax.stop_gradient(x))]
    terms += [jnp.atan2(x, y), jnp.clip(x, 0, y), lax.clamp(-y, x, y), jnp.isfinite(x)]
    return sum(terms, y)


@pytest.mark.parametrize("dtype", [np.float16, jnp.bfloat16, np.float32, np.float64])
def test_each_function_compiles_in_one_kernel(x64, capfd, monkeypatch, taken, dtype):
    lower = programs._lower
    monkeypatch.setattr(programs, "_lower", lambda program, *_: lower(program))
    starts = X.astype(dtype)
    want = starts - jax.jit(jax.vmap(jax.grad(every_function)))(starts) / 2
    found = one_step(every_function, starts=starts)
    assert_allclose(found, np.asarray(want, float), 16 * float(jnp.finfo(dtype).eps))
    assert taken == [True]
    assert capfd.readouterr().err == ""


@pytest.mark.cpu
def test_the_request_for_one_kernel_reaches_xla(tmp_path):
    new = np.random.default_rng().random()  # No cache has seen these programs.

    def loop(x):
        return jax.lax.fori_loop(0, 99, lambda _, y: y * jnp.sin(y[::-1]), x + new)

    def count_kernels(function, folder):
        jax.jit(function).lower(jnp.ones(1024)).compile({"xla_dump_to": str(folder)})
        return len(list(folder.glob("*.o")))

    assert count_kernels(loop, tmp_path / "plain") > 1
    assert count_kernels(kernel.as_one_kernel(loop), tmp_path / "asked") == 1


def test_a_jax_without_the_kernel_is_only_slower(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    assert_allclose(one_step(lambda p: bowl(p - 0.123), optax.sgd), 0.123, rtol=1e-5)


WITHOUT = """
import sys
from powergrad_optax import experiments
from tests.experiments.common import assert_same_runs, small_sweep

assert experiments.__file__.startswith(sys.argv[1])
assert_same_runs(small_sweep(), experiments.load("tests/fixtures/sweeps/result-1.nc"))
assert not any("_scalars" in name for name in sys.modules if "powergrad" in name)
"""


def test_sweeps_are_right_without_the_folder(tmp_path):
    package = Path(pg.__file__).parent
    ignore = shutil.ignore_patterns("_scalars")
    shutil.copytree(package, tmp_path / package.name, ignore=ignore)
    program = f"import sys; sys.path.insert(0, sys.argv[1]){WITHOUT}"
    subprocess.run([sys.executable, "-c", program, tmp_path], check=True, timeout=300)
