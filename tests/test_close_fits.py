"""Whatever fits closely asks for full precision, which a GPU's default is not."""

import functools
import json
import re

import jax
import pytest
from flax import nnx

from examples import solve_equation, train_flax
from tests.test_docs import BLOCK, ROOT


def count_products(f, *args):
    """How many are lowered for CUDA at full precision, and how many at another."""
    text = jax.jit(f).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo.dot_general.*", text)
    full = sum("precision = [HIGHEST, HIGHEST]" in line for line in products)
    return full, len(products) - full


def assert_full_precision(loss, params):
    full, others = count_products(jax.value_and_grad(loss), params)
    assert full and not others


def as_function(loss, model):
    graph, params = nnx.split(model)
    return lambda params: loss(nnx.merge(graph, params)), params


def run(code):
    exec(code, names := {})
    return names


def first_cell(name):
    cells = json.loads((ROOT / "notebooks" / name).read_bytes())["cells"]
    return run(next("".join(x["source"]) for x in cells if x["cell_type"] == "code"))


def test_the_oscillator(monkeypatch):
    assert_full_precision(*as_function(train_flax.loss, train_flax.Network(0)))
    # `benchmarks.device` shows what the default does in this way.
    monkeypatch.setattr(train_flax, "PRECISION", "default")
    assert count_products(*as_function(train_flax.loss, train_flax.Network(0)))[0] == 0


def test_the_equation():
    key = jax.random.key(0)
    params = jax.eval_shape(solve_equation.Network().init, key, 0.0, 0.0)
    assert_full_precision(functools.partial(solve_equation.loss, key=key), params)


@pytest.mark.usefixtures("jax_settings")
def test_the_guide():
    names = run(BLOCK.search((ROOT / "docs/soap.md").read_text("utf-8"))[2])
    assert_full_precision(*as_function(names["loss"], names["model"]))


@pytest.mark.usefixtures("jax_settings")
def test_the_flax_notebook():
    names = first_cell("3-flax.ipynb")
    model, _ = names["build"](names["optax"].identity(), seed=0)
    assert_full_precision(*as_function(names["loss"], model))


@pytest.mark.usefixtures("jax_settings")
def test_the_matrices_notebook():
    names = first_cell("5-matrices.ipynb")
    assert_full_precision(names["loss"], names["start"])
