"""Checks what `dist/` holds, and tries it as a new user would. `make dist` runs it."""

import re
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def check_contents(wheel, sdist):
    source = {
        path.relative_to(ROOT).as_posix()
        for pattern in ("*.py", "py.typed")
        for path in (ROOT / "powergrad_optax").rglob(pattern)
    }
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert names == source, names ^ source
    with tarfile.open(sdist) as archive:
        names = {name.partition("/")[2] for name in archive.getnames()}
    others = {".gitignore", "CITATION.cff", "PKG-INFO", "README.md", "pyproject.toml"}
    assert names == source | others, names ^ (source | others)


def commit_checkout(repository):
    """A git repository of the files as they are now, committed or not."""
    git = ["git", f"--git-dir={repository}", f"--work-tree={ROOT}"]
    git += ["-c", "user.name=check", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    for command in "init -q", "add -A", "commit -qm check":
        subprocess.run([*git, *command.split()], cwd=ROOT, check=True)


def try_install(url, folder, with_extra):
    def run(program, *args, check=True):
        command = [folder / "bin" / program, *args]
        return subprocess.run(
            command,
            cwd=folder,
            check=check,
            text=True,
            stderr=None if check else subprocess.PIPE,
        )

    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    run("pip", "install", "--quiet", "--no-compile", f"powergrad-optax @ {url}")
    readme = (ROOT / "README.md").read_text("utf-8")
    run("python", "-c", re.search(r"```python\n(.*?)```", readme, re.S)[1])
    refused = run("powergrad", "reproduce", check=False)
    assert refused.returncode == 1 and "[experiments]" in refused.stderr, refused
    if not with_extra:
        return
    run(
        "pip",
        "install",
        "--quiet",
        "--no-compile",
        f"powergrad-optax[experiments] @ {url}",
    )
    run("powergrad", "sweep", "v3", "--optimizers", "h-adam", "--steps", "100")
    assert {x.suffix for x in folder.glob("powergrad-sweep/v3.*")} == {".nc", ".png"}


if __name__ == "__main__":
    (wheel,), (sdist,) = (ROOT.glob(f"dist/*.{kind}") for kind in ("whl", "tar.gz"))
    check_contents(wheel, sdist)
    with tempfile.TemporaryDirectory() as outside:
        commit_checkout(repository := Path(outside, "repository"))
        try_install(wheel.as_uri(), Path(outside, "from-wheel"), with_extra=False)
        # The pip that comes with Python 3.11 refuses a git URL without a host.
        url = repository.as_uri().replace("file://", "git+file://localhost")
        try_install(url, Path(outside, "from-git"), with_extra=True)
