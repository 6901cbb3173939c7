import re

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

from examples import first_trial, train_flax


def test_the_true_solution_has_no_loss():
    def solution(t):
        return jnp.exp(-2 * t) * (jnp.cos(20 * t) + jnp.sin(20 * t) / 10)

    np.testing.assert_allclose(solution(train_flax.TIMES), train_flax.TRUTH, atol=1e-5)
    assert jax.jit(lambda: train_flax.loss(solution))() < 1e-10


def test_the_power_beats_default_adam_on_other_seeds(tmp_path, capsys, monkeypatch):
    two = {name: train_flax.OPTIMIZERS[name] for name in ("Adam", "h_adam, H=0.75")}
    monkeypatch.setattr(train_flax, "OPTIMIZERS", two)
    picture = tmp_path / "new" / "learnt.png"
    train_flax.main(["--seeds", *"56789", "--picture", str(picture)])
    pyplot.close("all")
    adam, power = map(float, re.findall(r"median +([\d.]+)%", capsys.readouterr().out))
    assert power < adam / 2
    assert pyplot.imread(picture).std() > 0


def test_the_first_trial_decides(capsys):
    first_trial.main()
    assert 'The power helps: "h-adam, H=0.5"' in " ".join(
        capsys.readouterr().out.split()
    )
