"""The command line, end to end."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.image import imread

import powergrad_optax as pg
from powergrad_optax import experiments
from powergrad_optax.__main__ import main
from powergrad_optax.experiments._cli import commands, names
from powergrad_optax.experiments._paper import claims, runs
from powergrad_optax.experiments._paper.figures import FIGURES
from powergrad_optax.experiments._paper.report import summary
from powergrad_optax.experiments._runs import text

SMALL = ["--starts", "9", "--steps", "200"]
OWN = """
from powergrad_optax.experiments import Landscape
def bowl(p): return (p**2).sum()
def of_two(x, y): return x**2 + y**2
def three(p): return p[0] * p[2]
CENTRE = __import__("jax").numpy.array(1000.1)
def far(x, y): return (x - CENTRE)**2
def vector(p): return p
def with_numpy(p): return __import__("math").sin(p[0])
line = Landscape(bowl, [(1, 2)])
if __name__ == "__main__": raise SystemExit("not to be run")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "broken.py").write_text("def f(:\n")
    (tmp_path / "wide.py").write_text(OWN, "utf-16")
    (tmp_path / "latin.py").write_text(OWN + "café = 1", "cp1252")
    (tmp_path / "deep.py").write_text("def f(p): return (p**2).sum() - 50")
    return tmp_path


def test_reproduce_writes_everything(folder, capsys):
    assert main(["reproduce", "--quick", "--seed", "3"]) == 0
    out = folder / "powergrad-reproduce"
    first = {name: experiments.load(out / f"{name}.nc") for name in runs.DATASETS}
    printed, report = capsys.readouterr().out, (out / "report.md").read_text("utf-8")
    assert all(says in printed and says in report for says in claims.CLAIMS.values())
    for name in FIGURES:
        assert f"]({name})" in report
        assert imread(out / name).std() > 0.05
    starts = experiments.LANDSCAPES["v4"].sample(200, seed=3)
    np.testing.assert_array_equal(first["v4"]["start_point"], starts)
    assert first["v1"]["value"].dtype == np.float64
    setup = runs.Setup(seed=3, limits=(300, 1000))
    assert (first.pop("costs")["seconds_per_step"] > 0).all()
    assert summary(claims.find_all(first, setup)) in printed  # No verdict is timed.


@pytest.mark.long
def test_reproduce_repeats_itself():
    first, second = (runs.run_all(runs.Setup(seed=3, limits=(300, 1000))) for _ in "12")
    assert all(first[name].identical(second[name]) for name in first.keys() - {"costs"})


def test_sweep_prints_what_it_saves(folder, capsys):
    flags = ["--optimizers", "h-ADAM,", "H_RMSprop"]
    assert main(["sweep", "V3", *flags, *SMALL, "--H", "0.7"]) == 0
    saved = experiments.load(folder / "powergrad-sweep" / "v3.nc")
    assert saved["optimizer"].values.tolist() == ["h-adam", "h-rmsprop"]
    v3, grid = experiments.LANDSCAPES["v3"], {"learning_rate": 0.01, "H": 0.7}
    want = experiments.sweep(v3, {"h": pg.h_adam}, grid, v3.sample(9), 200).squeeze()
    got = saved.sel(optimizer="h-adam", learning_rate=0.01)
    np.testing.assert_allclose(got["final_point"], want["final_point"], rtol=1e-9)
    best = experiments.converged_fraction(saved)["fraction"][0].max().item()
    lines = capsys.readouterr().out.splitlines()
    assert next(x for x in lines if x.startswith("h-adam")).split()[2] == f"{best:.0%}"
    assert imread(folder / "powergrad-sweep" / "v3.png").std() > 0.05


@pytest.mark.parametrize(
    ("words", "domain"),
    [
        ("own.py:bowl --domain -1e1 10", [-10, 10, -10, 10]),
        ("own.py:bowl --domain=-1,1,0,2,3,4", [-1, 1, 0, 2, 3, 4]),
        ("own.py:of_two --domain -1 1", [-1, 1, -1, 1]),
        ("own.py:line", [1, 2]),
        ("Beale --domain 0 1", [0, 1, 0, 1]),
    ],
)
def test_landscapes_and_domains(folder, words, domain):
    assert main(["sweep", *words.split(), "--optimizers", "gd", *SMALL]) == 0
    (saved,) = (folder / "powergrad-sweep").glob("*.nc")
    assert experiments.load(saved).attrs["domain"].tolist() == domain


def test_a_file_s_constants_are_float64(folder):
    words = "own.py:far --domain 999 1001 --learning-rates 0.5 --out ~nobody-at-all"
    assert main(["sweep", *words.split(), "--optimizers", "gd", *SMALL]) == 0
    found = experiments.load(folder / "~nobody-at-all" / "far.nc")["final_point"]
    np.testing.assert_allclose(found[..., 0], 1000.1, rtol=1e-12)


def test_a_link_in_place_of_the_ledger_is_not_followed(folder):
    (folder / ".powergrad-written").symlink_to("own.py")
    assert main(["sweep", "v3", *SMALL, "--out", "."]) == 1
    assert (folder / "own.py").read_text() == OWN


@pytest.mark.parametrize(
    ("encoding", "first_line", "steps", "starts"),
    [
        ("utf-8", "", "1e3", "9"),
        ("utf-8-sig", "", "1_000", "9.0"),
        ("utf-8", "# coding: utf-8", "1,000", "0.9e1"),
        ("cp1252", "# coding: cp1252", "1000", "+9"),
    ],
)
def test_files_and_numbers_as_typed(folder, encoding, first_line, steps, starts):
    source = f"{first_line}\r\ndef café(p): return (p**2).sum()\r\n"
    (folder / "f.py").write_bytes(source.encode(encoding))
    words = f"f.py:café --domain -1 1 --optimizers gd --steps {steps} --starts {starts}"
    assert main(["sweep", *words.split()]) == 0
    saved = experiments.load(folder / "powergrad-sweep" / "café.nc")
    assert (saved.attrs["steps"], saved.sizes["start"]) == (1000, 9)


def test_a_given_target_is_trusted_and_no_rate_is_best_if_all_diverge(capsys):
    words = "sweep deep.py:f --domain=1,2 --optimizers gd --target -49 --learning-rates"
    for rate, row in ("0.25", ["0.25", "100%"]), ("1e9", ["none", "0%"]):
        assert main([*words.split(), rate, *SMALL]) == 0
        lines = capsys.readouterr().out.splitlines()
        assert next(x for x in lines if x.startswith("gd")).split()[1:3] == row


def test_awkward_file_names_and_encodings(folder, capsys):
    name = r"$\no$ a|<b.py"
    (folder / name).write_bytes(OWN.replace("\n", "\r\n").encode("utf-8-sig"))
    assert main(["sweep", f"{name}:line", "--optimizers", "gd", *SMALL]) == 0
    assert name in capsys.readouterr().out
    assert text.markdown([["a|b <i> $x$"]]).startswith(
        r"| a\|b &#60;i&#62; &#36;x&#36; |"
    )


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("h-ADAM", "h-adam"),
        ("h_adam", "h-adam"),
        ("h(t)-ADAM", "h(t)-adam"),
        ("ht_adam", "h(t)-adam"),
        ("AMSGrad", "amsgrad"),
        ("h-optax.AMSGrad", "h-optax.amsgrad"),
        ("sign-sgd", "sign_sgd"),
    ],
)
def test_names_as_people_type_them(typed, name):
    assert names.find_method(typed)[0] == name


@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_every_optax_optimizer_is_offered_and_takes_a_rate():
    methods = names._methods()
    assert {"lbfgs", "h-polyak_sgd", "nadam", "h-lion", "adadelta"} <= set(methods)
    for factory in methods.values():
        assert factory(learning_rate=0.1).init(jnp.ones(2)) is not None


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "required: command"),
        ("reproduce --starts many", "'many' is not a whole number"),
        ("sweep v3 --steps 1.5", "'1.5' is not a whole number"),
        ("sweep v3 --steps 1e999999999", "is not a whole number"),
        ("sweep v3 --steps 10.000", "write 10000"),
        ("sweep wide.py:bowl --domain 0 1", "saved as UTF-8"),
        ("sweep latin.py:bowl --domain 0 1", "saved as UTF-8"),
        ("sweep deep.py:f --domain=-1,1 --optimizers gd", "Pass a --target"),
        ("reproduce --starts 0", "--starts must be a whole number >= 1"),
        ("reproduce --seed -1", "--seed must be"),
        ("reproduce --out own.py", "own.py: it is a file"),
        ("reproduce --out own.py/below", "Cannot write to the folder"),
        ("sweep baele", "Did you mean 'beale'?"),
        ("sweep v3 --optimizers h-adm", "Did you mean 'h-adam'?"),
        ("sweep v3 --learning-rates 0", "--learning-rates must be"),
        ("sweep v3 --H -1", "--H must be"),
        ("sweep v3 --steps -1", "steps must be"),
        ("sweep v3 --domain 1 2 3", "takes pairs"),
        ("sweep v3 --domain 1 2 3 4 5 6", "has 2 coordinates"),
        ("sweep v3 --domain 2 1", "low < high"),
        ("sweep v3 --domain -1e308 1e308", "finite (low, high)"),
        ("sweep v3 --optimizers gd --H 1", "--H needs an optimizer with the power"),
        ("sweep own.py:three --domain 0 1", "needs larger points"),
        ("sweep own.py", "own.py:loss"),
        ("sweep own.py:bowl", "needs a domain"),
        ("sweep own.py:bowel", "Did you mean 'bowl'?"),
        ("sweep own.py:vector --domain 0 1", "must return a real scalar"),
        ("sweep own.py:with_numpy --domain 0 1", "jax.numpy"),
        ("sweep none.py:f", "no file none.py"),
        ("sweep broken.py:f", "SyntaxError"),
    ],
)
def test_a_mistake_gives_one_line(capsys, words, message):
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(words.split()))
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert stop.value.code != 0


def test_only_our_own_unchanged_files_are_replaced(folder, capsys, monkeypatch):
    words = ["sweep", "v3", "--optimizers", "gd", *SMALL, "--out", "."]
    assert main(words) == main([*words, "--seed", "1"]) == 0
    assert experiments.load("v3.nc").attrs["seed"] == 1
    # The refusal comes before any work.
    monkeypatch.setattr(commands, "sweep", None)
    monkeypatch.setattr(runs, "run_all", None)
    for name, command in ("v3.png", words), ("report.md", ["reproduce", "--out", "."]):
        (folder / name).write_text("mine")
        assert main(command) == 1
        assert f"{name} is not as powergrad wrote it" in capsys.readouterr().err
        assert (folder / name).read_text() == "mine"


def test_help_does_not_wait_for_jax():
    command = [sys.executable, "-X", "importtime", "-m", "powergrad_optax", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "reproduce" in done.stdout
    assert "argparse" in done.stderr
    assert "jax" not in done.stderr
