"""The loop that a tiny problem has on a GPU, on any device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from powergrad_optax.experiments._sweep import _scalars, plan
from powergrad_optax.experiments._sweep._scalars import loop
from tests.experiments.common import assert_same_runs, bowl, one_step, small_sweep


@pytest.mark.parametrize("unroll", [1, 8])
def test_rounds_take_each_step_once_and_in_order(unroll):
    def note(t, carry):
        return carry[0].at[carry[1]].set(t), carry[1] + 1

    @jax.jit
    def steps(t0, t1):
        first = jnp.full(200, -1), 0
        return loop._take_rounds(note, t0, t1, first, unroll)

    for t0, t1, want in (0, 1, 0), (5, 5, 5), (3, 34, 3), (0, 32, 32), (7, 140, 135):
        end, (noted, count) = steps(t0, t1)
        assert end == want and noted[:count].tolist() == list(range(t0, want))


@pytest.fixture
def unrolled(monkeypatch):
    """Scalars are rewritten for a GPU. It lists how far each loop was unrolled."""
    found, take_rounds = [], loop._take_rounds

    def spy(*args):
        found.append(args[-1])
        return take_rounds(*args)

    monkeypatch.setattr(plan, "rewrite", lambda rule, _: _scalars.rewrite(rule, "cuda"))
    monkeypatch.setattr(plan.programs, "_cache", type(plan.programs._cache)())
    monkeypatch.setattr(loop, "_FEWEST_UNROLLED", 1)
    monkeypatch.setattr(loop, "_take_rounds", spy)
    return found


def test_fused_steps_give_the_same_runs(request):
    want = small_sweep()
    unrolled = request.getfixturevalue("unrolled")
    assert_same_runs(small_sweep(), want)
    assert unrolled == [8, 8]


def test_half_precision_is_rounded_at_each_step(unrolled):
    one_step(lambda p: p[0] ** 2 + p[1] ** 2, starts=np.ones((2, 2), jnp.bfloat16))
    assert unrolled == [1]


def test_scalars_take_their_platform_s_branch(unrolled):
    def objective(p):
        centre = lax.platform_dependent(cuda=lambda: 2.0, default=lambda: 5.0)
        return bowl(p - centre)

    assert_allclose(one_step(objective), 2)
