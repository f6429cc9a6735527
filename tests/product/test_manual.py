"""The README and the tutorials run as typed, the docstrings' examples hold, and the site has no broken link.

With REWRITE_TUTORIALS=1, the tutorials' output and pictures are written afresh from this run.
"""

import doctest
import io
import os
import re
import shlex
import shutil
import sys
from contextlib import redirect_stdout
from pkgutil import resolve_name

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from interface_record import NAMED_IN_THE_MANUAL
from support import ROOT, run

import parsolve as ps
import parsolve.engine

DOCS = ROOT / "docs"
STEP = re.compile(r"```(?P<kind>python|sh)\n(?P<code>.*?)```\n(\n```text\n(?P<output>.*?)```)?", re.DOTALL)
NUMBER = r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?"
EFFORT = r"\d+ iterations?, \d+ pass(?:es)?"
NOT_RUN = ("#", "source .venv/bin/activate", "pytest", "pip install")
"""Comments, and commands that have run by the time that a test does."""
PUBLIC = [
    *(f"{module.__name__}.{name}" for module in (ps, parsolve.engine) for name in module.__all__),
    *(name.replace(":", ".") for name in NAMED_IN_THE_MANUAL),
]
REFERENCE = re.findall(r"\.\. auto\w+:: ([\w.]+)", (DOCS / "reference.md").read_text())


@pytest.fixture
def follow(tmp_path, monkeypatch, cli):
    """`follow(step)` runs a block of a page as a reader would, in an empty folder, and gives its output."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    session = {}

    def command(words):
        if words[0] == "parsolve":
            code, out, err = cli(*words[1:])
        else:
            assert words[:2] == ["mpirun", "-n"]
            done = run(words[3:], ranks=int(words[2]), cwd=tmp_path)
            code, out, err = done.returncode, done.stdout, done.stderr
        assert code == 0, err
        return out

    def output(step):
        if step["kind"] == "python":
            with redirect_stdout(io.StringIO()) as printed:
                exec(step["code"], session)
            return printed.getvalue()
        lines = (
            line.removeprefix("python3 dev.py ") for line in step["code"].replace("\\\n", "").splitlines()
        )
        return "".join(
            command(shlex.split(line, comments=True)) for line in lines if not line.startswith(NOT_RUN)
        )

    yield output
    plt.close("all")


def words(text):
    return set(re.findall(r"[A-Za-z_]+", re.sub(f"{EFFORT}|{NUMBER}", "", text)))


def figures(text):
    return [float(number.replace(",", "")) for number in re.findall(NUMBER, text)]


@pytest.mark.parametrize(("name", "rel"), [("ct-scan", 0.3), ("new-cases", 1e-3), ("infeasible-plan", 1e-3)])
def test_a_tutorial_prints_and_draws_what_it_shows(name, rel, follow, tmp_path):
    """A summary's figures depend on the path that a solve took, and so do the scan's errors, within `rel`."""
    page = DOCS / "tutorials" / f"{name}.md"
    text = page.read_text()
    steps = [(step, follow(step)) for step in STEP.finditer(text)]
    pictures = re.findall(r"!\[.*?\]\((.*?)\)", text)
    assert pictures and all(plt.imread(tmp_path / picture).std() > 0 for picture in pictures)
    if os.environ.get("REWRITE_TUTORIALS"):
        for step, printed in reversed(steps):
            if step["output"] is not None:
                text = text[: step.start("output")] + printed + text[step.end("output") :]
        page.write_text(text)
        for picture in pictures:
            shutil.copy(tmp_path / picture, page.parent)
        pytest.skip(f"{page.name} was rewritten; read it again")
    for step, printed in steps:
        shown = step["output"] or ""
        assert words(printed) == words(shown), step["code"]
        if step["kind"] == "python" and not re.search(EFFORT, shown):
            assert figures(printed) == pytest.approx(figures(shown), rel=rel), step["code"]


def test_the_readmes_commands_run_as_typed(follow, tmp_path):
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "examples" / "data")
    steps = STEP.finditer((ROOT / "README.md").read_text())
    printed = "".join(follow(step) for step in steps if step["kind"] == "sh")
    for expected in ("against the phantom", "x[oats] = ", "\nverified\n", "cold-press: outside", "#SBATCH"):
        assert expected in printed


def test_the_reference_has_every_public_name():
    assert {resolve_name(name) for name in PUBLIC} <= {resolve_name(name) for name in REFERENCE}


@pytest.mark.parametrize("name", [name for name in REFERENCE if ".results." not in name])
def test_a_public_name_has_an_example_that_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = doctest.DocTestFinder().find(resolve_name(name), name, globs={"np": np, "ps": ps})
    assert found[0].name == name and found[0].examples
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), []
    assert not sum(runner.run(test, out=report.append).failed for test in found), "".join(report)


def test_the_site_builds_without_a_broken_link(tmp_path):
    pytest.importorskip("myst_parser")
    done = run([sys.executable, "-m", "sphinx", "-q", "-W", "-b", "dummy", DOCS, tmp_path])
    assert done.returncode == 0, done.stderr
