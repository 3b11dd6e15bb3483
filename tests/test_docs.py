"""Runs the examples of the README and the docs: Python blocks, and the vmlmm lines of shell blocks."""

import inspect
import re
import shlex
from pathlib import Path

import matplotlib
import pytest

import vmlmm
from vmlmm._cli.arguments import build_parser
from vmlmm._cli.main import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^(<!-- not run -->\n+)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def examples(page):
    """The (language, code) of each example to run, in order."""
    found = []
    for skipped, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python" and not skipped:
            found.append((language, code))
        elif language == "sh" and not skipped:
            lines = code.replace("\\\n", " ").splitlines()
            found += [(language, line) for line in lines if line.startswith("vmlmm ")]
    return found


PAGES = [page for page in sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/*.md")]) if examples(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("vmlmm._cli.commands.REFITS", 1)
    matplotlib.use("agg")
    namespace = {"__name__": "example"}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        else:
            assert main(shlex.split(code, comments=True)[1:]) == 0, code


def test_every_public_name_is_in_the_api_page():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*vmlmm.__all__, *vmlmm.design.__all__, *vmlmm.plot.__all__]
    names += [name for kind in (vmlmm.Result, vmlmm.MLMM) for name in dir(kind) if not name.startswith("_")]
    names += [name for name in inspect.signature(vmlmm.cluster).parameters if name != "model_options"]
    names += inspect.signature(vmlmm.MLMM).parameters
    assert [name for name in names if not re.search(rf"[`. (]{name}\b", text)] == []


def test_every_flag_is_in_the_outputs_page(capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args(["fit", "--help"])
    flags = set(re.findall(r"--[a-z][a-z-]+", capsys.readouterr().out)) - {"--help"}
    text = (ROOT / "docs" / "outputs.md").read_text(encoding="utf-8")
    assert {flag for flag in flags if flag not in text} == set()
