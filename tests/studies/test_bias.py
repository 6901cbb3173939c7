"""Under skewed noise the power moves the optimum, as the docs derive."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import powergrad_optax as pg
from studies.bias import __main__ as study
from studies.bias import classifier, mirror

FREQUENCY, STEPS = 0.01, 40_000


def learnt_frequency(frequency, batch_size, H):
    """The q at which sign(g)|g|^H has a mean of 0, for g = q - the batch's share."""
    counts = np.arange(batch_size + 1)
    chances = stats.binom.pmf(counts, batch_size, frequency)

    def mean_power(q):
        gradients = q - counts / batch_size
        return chances @ (np.sign(gradients) * abs(gradients) ** H)

    return optimize.brentq(mean_power, 0, 1, xtol=1e-15)


def fit(factory, batch_size, rate=0.02, updates=STEPS):
    """The frequency that one logit learns, as the mean of 64 runs."""
    tx = factory(optax.linear_schedule(rate, 0, updates))

    def step(carry, share):
        logit, state = carry
        gradient = jax.grad(optax.sigmoid_binary_cross_entropy)(logit, share)
        update, state = tx.update(gradient, state, logit)
        return (logit + update, state), None

    def run(shares):
        start = jnp.zeros(())
        return jax.lax.scan(step, (start, tx.init(start)), shares)[0][0]

    counts = np.random.default_rng(0).binomial(batch_size, FREQUENCY, (64, STEPS))
    logits = jax.jit(jax.vmap(run))(np.float32(counts / batch_size))
    return float(jax.nn.sigmoid(logits).mean())


def test_the_formula_at_its_known_ends():
    assert_allclose(learnt_frequency(0.01, 32, 1), 0.01)
    odds = (0.2 / 0.8) ** 2  # With one example, the odds are raised to 1 / H.
    assert_allclose(learnt_frequency(0.2, 1, 0.5), odds / (1 + odds))
    assert_allclose(learnt_frequency(1e-4, 8, 0.5), 1e-4 * 8e-4, rtol=0.01)


@pytest.mark.parametrize("H", [0.5, 0.75, 1, 1.2])
@pytest.mark.parametrize("batch_size", [8, 32, 256])
def test_h_adam_stops_where_the_formula_says(batch_size, H):
    # At 0.99, a class that is in few batches biases Adam itself, even with H = 1.
    b2 = 0.999 if batch_size == 8 else 0.99
    found = fit(lambda rate: pg.h_adam(rate, H=H, b2=b2), batch_size)
    assert_allclose(found, learnt_frequency(FREQUENCY, batch_size, H), rtol=0.03)


def test_so_does_plain_descent():
    found = fit(pg.h_gd, 32, rate=0.05)
    assert_allclose(found, learnt_frequency(FREQUENCY, 32, 0.5), rtol=0.03)


def test_accumulating_batches_before_the_power_is_a_remedy():
    def factory(rate):
        return optax.MultiSteps(pg.h_adam(rate), 8)

    found = fit(factory, 32, updates=STEPS // 8)
    assert_allclose(found, learnt_frequency(FREQUENCY, 256, 0.5), rtol=0.03)


def test_the_power_after_the_momentum_is_a_remedy():
    def factory(rate):
        return optax.chain(optax.trace(0.9), pg.h_gd(rate))

    assert_allclose(fit(factory, 32), FREQUENCY, rtol=0.03)


def test_mirroring_removes_the_skew_and_keeps_the_mean():
    count = 1_000_000
    rows = np.random.default_rng(0).exponential(size=(count, 1 + mirror.OTHERS))
    keys = jax.random.split(jax.random.key(0), count)

    def gradients(share):
        loss = mirror.mirrored(lambda p, batch, key: p * batch.mean(), share)
        return np.asarray(jax.vmap(jax.grad(loss), (None, 0, 0))(0.0, rows, keys))

    plain, mirrored = gradients(0), gradients(0.5)
    assert_allclose(plain, rows[:, 0], rtol=1e-6)
    assert_allclose([mirrored.mean(), mirrored.var()], [1, 1.125], rtol=0.02)
    assert abs(stats.skew(mirrored)) < 0.1 < 1.9 < stats.skew(plain)


def test_the_classifier_settles_at_the_true_frequency_under_adam():
    x = np.random.default_rng(0).normal(size=(2000, 2)).astype("f")
    y = np.float32(np.arange(2000) % 20 == 0)
    workload = classifier.to_frequency((x, y), 64, 3000)
    assert_allclose(np.mean(classifier.settle(workload, classifier.ADAM)), 1, rtol=0.03)


def test_the_report_reads_the_saved_tables(capsys):
    study.main(["report"])
    assert "| H=0.5 | 0.15, **+10.4%**" in capsys.readouterr().out
