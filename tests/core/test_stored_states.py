"""Optimizer states in Orbax checkpoints.

`fixtures/states` holds a run of each optimizer after three steps, and its parameters
after three more. Every release must open them: add new ones, never rewrite them.
`python -m tests.core.test_stored_states` writes those that are missing.
"""

import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import powergrad_optax as pg
from tests.core import reference
from tests.core.cases import (
    DESCENTS,
    OPTIMIZERS,
    TRANSFORMATIONS,
    layer_params,
    run,
    shared,
    some_params,
)
from tests.core.models import offered_rules

FIXTURES = Path(__file__).parent.parent / "fixtures" / "states"


def away_from_zero():
    """A matrix mixes its rounding errors, and an entry near 0 would have no digits."""
    w = layer_params()["w"]
    return layer_params() | {"w": w + jnp.where(w < 0, -1, 1)}


def square_params():
    """A factor of full rank, or one short of it, has one basis on every machine."""
    return {"w": layer_params()["w"][:4], "b": jnp.array([1.5, -0.5])}


def stacked_params():
    w = layer_params()["w"].reshape(2, 4, 2, 2)
    return square_params() | {"w": w}


def turn_gradients():
    """Adds another pattern at each step, so that no direction holds only rounding."""

    def update(grads, count, params):
        def turn(g):
            return g + 3 * jnp.cos(count + jnp.arange(g.size).reshape(g.shape) ** 2)

        return jax.tree.map(turn, grads), count + 1

    return optax.GradientTransformation(lambda _: jnp.zeros([], int), update)


def turning(make, *args, **keywords):
    tx = make(*args, **keywords, precondition_frequency=2)
    return optax.chain(turn_gradients(), tx)


STACK = {"w": optax.contrib.MuonDimensionNumbers(1, (2, 3)), "b": None}
# Each has its optimizer and its first parameters.
CASES = {
    name: (
        shared(name),
        some_params if name in OPTIMIZERS | TRANSFORMATIONS else away_from_zero,
    )
    for name in DESCENTS
    if "soap" not in name
} | {
    "h_muon_int8": (pg.h_muon(0.01, -0.25, momentum_dtype=jnp.int8), away_from_zero),
    "h_soap_nesterov": (turning(pg.h_soap, 0.01), square_params),
    "h_soap_matrices": (turning(pg.h_soap, 0.01, matrices=STACK), stacked_params),
    "scale_by_soap": (
        optax.chain(turning(pg.scale_by_soap), optax.scale(-0.01)),
        square_params,
    ),
    "power_step_int8": (
        pg.power_step(0.01, 0.1, momentum_dtype=jnp.int8),
        away_from_zero,
    ),
    "scale_by_spectral_power_schedule": (
        pg.scale_by_spectral_power(lambda n: -0.1 * n),
        away_from_zero,
    ),
}


def snapshot(name):
    tx, first = CASES[name]
    params, state = run(tx, first())
    later, _ = run(tx, params, state=state)
    return {"params": params, "state": state, "later": later}


def save(path, tree):
    # Without OCDBT, each array is a small file of its own.
    with ocp.Checkpointer(ocp.PyTreeCheckpointHandler(use_ocdbt=False)) as saver:
        saver.save(path.resolve(), jax.device_get(tree))


def resume(path, name):
    """The saved tree, and the parameters after three more steps from it."""
    tx, first = CASES[name]
    params = first()
    like = jax.device_get({"params": params, "state": tx.init(params), "later": params})
    with ocp.StandardCheckpointer() as loader:
        saved = loader.restore(path.resolve(), like)
    return saved, run(tx, saved["params"], state=saved["state"])[0]


@pytest.mark.parametrize("name", CASES)
def test_a_restored_run_continues_bit_for_bit(tmp_path, name):
    before = snapshot(name)
    save(tmp_path / "run", before)
    saved, continued = resume(tmp_path / "run", name)
    chex.assert_trees_all_equal(saved, before)
    chex.assert_trees_all_equal(continued, before["later"])


def assert_close(name, a, b):
    """Another processor or compiler may round differently."""
    atol = 1e-5 if "soap" in name else 0  # A rotation mixes large and small entries.
    chex.assert_trees_all_close(a, b, rtol=1e-5, atol=atol)


@pytest.mark.parametrize("name", CASES)
def test_stored_states_keep_their_meaning(name):
    saved, continued = resume(FIXTURES / name, name)
    assert not np.allclose(saved["params"]["w"], saved["later"]["w"])
    assert_close(name, continued, saved["later"])


# Another device rounds a start near zero otherwise, and gives a basis other signs.
@pytest.mark.cpu
@pytest.mark.parametrize("name", CASES)
def test_a_new_run_reaches_the_stored_state(name):
    assert_close(name, resume(FIXTURES / name, name)[0], snapshot(name))


def test_a_state_of_h_soap_from_before_nesterov_s_momentum_goes_on_training():
    """Its last parameters are of that rule, whose steps were others."""
    saved, continued = resume(FIXTURES / "h_soap", "h_soap_nesterov")
    for name, start in saved["params"].items():
        ours, old = (x[name] - start for x in (continued, saved["later"]))
        assert np.vdot(ours, old) > 0.9 * np.linalg.norm(ours) * np.linalg.norm(old)


def test_such_a_state_keeps_its_meaning():
    """The pickle holds 25 gradients, and that rule's state after the first nine."""
    gradients, state = pickle.loads((FIXTURES / "h_soap.pickle").read_bytes())
    tx = pg.h_soap(-1.0)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, tx.init(gradients[0]))
    _, got = jax.lax.scan(lambda s, g: tx.update(g, s)[::-1], state, gradients[9:])
    np.testing.assert_allclose(got, reference.soap(gradients, -0.5)[9:], atol=1e-3)


def test_a_pickle_that_names_older_modules_loads():
    state = pickle.loads((FIXTURES / "h_nag-and-track_orbit.pickle").read_bytes())
    tx = optax.chain(pg.h_nag(0.25, momentum=0.5), pg.track_orbit())
    chex.assert_trees_all_close(state, tx.update(4.0, tx.init(4.0))[1])
    assert pg.eval_params(state, np.float32(3.25)) == 3.5


def test_the_next_update_widens_a_state_in_half_precision():
    """The pickle holds Adam's and Nesterov's states after three steps, in bfloat16."""
    stored = pickle.loads((FIXTURES / "bfloat16.pickle").read_bytes())
    for name, (params, state) in stored.items():
        assert jnp.bfloat16 in [x.dtype for x in jax.tree.leaves(state)]
        tx = optax.chain(OPTIMIZERS[name](), pg.track_orbit())
        grads, first = params | {"b": None}, tx.init(params)
        wide = jax.tree.map(lambda x, like: x.astype(like.dtype), state, first)
        got, want = (tx.update(grads, s, params) for s in (state, wide))
        chex.assert_trees_all_equal(got, want, strict=True)
        chex.assert_trees_all_equal_dtypes(got[1], first)


def test_a_state_whose_reading_is_now_refused_resumes_with_the_printed_rule():
    """The pickle holds a run of `h_muon`, and its parameters after three more steps."""
    stored = pickle.loads((FIXTURES / "h_muon-by-names.pickle").read_bytes())
    params, state, later = stored
    with pytest.raises(ValueError, match="stored state") as error:
        pg.h_muon(0.01).update(params, state)
    tx = pg.h_muon(0.01, matrices=lambda p: pg.matrix_axes(p, offered_rules(error)[0]))
    chex.assert_trees_all_close(run(tx, params, state=state)[0], later, atol=1e-5)


if __name__ == "__main__":
    for name in CASES:
        if not (FIXTURES / name).exists():
            save(FIXTURES / name, snapshot(name))
            # Orbax's marker of a finished save would name this machine's path.
            (FIXTURES / name / "commit_success.txt").write_text("")
