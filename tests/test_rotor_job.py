"""The commands of docs/rotor-job.md."""

import re
import shlex
import shutil
import subprocess
import sys

from support import ROOT, cli

PAGE = (ROOT / "docs/rotor-job.md").read_text()


def test_the_page_quotes_its_specs():
    needs, knowledge = re.findall(r"(?s)```toml\n(.*?)```", PAGE)
    assert needs in (ROOT / "examples/rotor-needs.toml").read_text()
    assert knowledge in (ROOT / "examples/rotor.toml").read_text()


def test_the_first_verdict_fails_and_the_second_passes(tmp_path):
    work = shutil.copytree(ROOT / "examples", tmp_path / "examples")
    simulate, *commands = (shlex.split(line)[1:] for line in re.findall(r"(?m)^\$ (.*)", PAGE))
    train, export, replay, train_again, export_again, replay_again = commands
    subprocess.run([sys.executable, *simulate], cwd=work, check=True)
    assert "seems broken" in cli(*train, "--steps", "20", cwd=work).stderr  # no training can meet a truth of -40
    cli(*export, cwd=work)
    assert "Fails 2 of 2 requirements" in cli(*replay, cwd=work, status=1).stdout
    assert "run14.log" in (work / "first.html").read_text().partition('class="moments"')[2].partition("</section>")[0]
    assert "Heat (derived)" in cli(*train_again, cwd=work).stdout
    cli(*export_again, cwd=work)
    passed = cli(*replay_again, cwd=work).stdout
    assert "Meets 2 requirements" in passed and re.search(r"BatteryCurrent +gain", passed)
