"""The install that docs/jetson.md gives, with the Python, pip and setuptools of JetPack 6."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

RELEASE = ROOT / "tests/releases/1.0"


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def made_locally(folder, names):
    patterns = shutil.ignore_patterns(".*", "build", "bundle", "demo", "venv", "*.egg-info")
    return patterns(folder, names) if Path(folder) == ROOT else ()


def test_an_old_setuptools_is_stopped_before_it_installs_an_empty_package():
    pretend = "import runpy, setuptools; setuptools.__version__ = '59.6.0'; runpy.run_path('setup.py')"
    done = run(sys.executable, "-c", pretend, cwd=ROOT)
    assert done.returncode == 1 and "pip install --upgrade pip" in done.stderr


@pytest.fixture
def jetpack_python(tmp_path):
    """The folder of a `python3` that is 3.10, and whose system-wide packages are Ubuntu 22.04's pip and setuptools."""
    where = "import os, sys; print(os.path.realpath(sys.executable)); print(os.path.dirname(os.__file__))"
    found = shutil.which("python3.10") and run("python3.10", "-c", where, env=os.environ | {"PYENV_VERSION": "3.10"})
    if not found or found.returncode:
        pytest.skip("Python 3.10 is not installed")
    executable, library = map(Path, found.stdout.splitlines())
    programs, own_library = tmp_path / "system/bin", tmp_path / "system/lib/python3.10"
    programs.mkdir(parents=True)
    own_library.mkdir(parents=True)
    shutil.copy(executable, programs / "python3")
    for entry in library.iterdir():
        if entry.name != "site-packages":
            (own_library / entry.name).symlink_to(entry)
    old_tools = "pip==22.0.2", "setuptools==59.6.0"
    assert run(sys.executable, "-m", "pip", "install", "-t", own_library / "site-packages", *old_tools).returncode == 0
    return programs


@pytest.mark.slow
def test_the_documented_install_works_with_the_tools_of_jetpack_6(jetpack_python, tmp_path):
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=made_locally)
    shutil.copytree(RELEASE / "bundle", source / "bundle")
    environment = os.environ | {"PATH": f"{jetpack_python}:{os.environ['PATH']}", "PYTHONPATH": ""}

    def shell(line):
        return run("sh", "-c", line, cwd=source, env=environment)

    documented = re.search(r"```sh\n(.*?)```", (ROOT / "docs/jetson.md").read_text(), re.DOTALL)[1]
    make, upgrade, install, doctor = documented.splitlines()
    assert shell(f"{make} && venv/bin/pip install pip==22.0.2 setuptools==59.6.0").returncode == 0
    too_early = shell(install)
    assert too_early.returncode != 0 and "pip install --upgrade pip" in too_early.stderr
    for line in (upgrade, install, doctor, f"venv/bin/edgevs replay {RELEASE}/drive.log.gz"):
        done = shell(line)
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    assert shell("venv/bin/python -c 'import numpy, serial; print(numpy.__version__)'").stdout.startswith("1.")
