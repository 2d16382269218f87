"""Runs the manual's `sh` and `python` blocks. Those for real boards are marked `console`, and never run."""

import doctest
import inspect
import json
import os
import re
import subprocess
import sys
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path

import pytest

from tests.support import ROOT

PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    *sorted((ROOT / "docs").glob("*.md")),
]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page == PAGES[0] else pytest.mark.slow)
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
)
def test_examples_run(page, tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, code in BLOCK.findall(page.read_text()):
        assert not re.search(r"ip:|usb:|tcp:|--scan|examples/", code), "this could reach a real board"
        line = ["bash", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
        done = subprocess.run(
            line, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, code + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        target = page.parent / file
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def test_the_notebook_runs(tmp_path):
    cells = json.loads((ROOT / "examples" / "own-detector.ipynb").read_text())["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    code.append("ber = {name: rate.ber for name, rate in result.detectors.items()}")
    code.append("assert ber['mld'] < ber['type1'] < ber['fitted'] < ber['mmse'], ber")
    done = subprocess.run(
        [sys.executable, "-c", "\n".join(code)],
        cwd=tmp_path,
        env=os.environ | {"MPLBACKEND": "Agg"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_the_example_script_runs(tmp_path):
    script = ROOT / "examples" / "alamouti-against-multiplexing.py"
    environment = os.environ | {"MPLBACKEND": "Agg"}
    printed = subprocess.check_output([sys.executable, script], cwd=tmp_path, env=environment, text=True)
    assert "Alamouti" in printed and (tmp_path / "alamouti.png").exists()


@pytest.mark.slow
def test_the_example_on_iterating_runs(tmp_path):
    subprocess.run([sys.executable, ROOT / "examples" / "gain-of-iterating.py"], cwd=tmp_path, check=True)
    assert (tmp_path / "iterating.png").exists()


def test_the_reference_page_is_up_to_date():
    made = subprocess.check_output([sys.executable, ROOT / "scripts" / "reference.py"], text=True)
    assert made == (ROOT / "docs" / "python.md").read_text(), "run scripts/reference.py"


PACKAGES = ("testbed", "calibration", "drivers")
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for package in PACKAGES
    for path in sorted((ROOT / package).rglob("*.py"))
    if ">>> " in path.read_text()
]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(import_module(name))
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_name_has_an_example_and_describes_its_parameters(package):
    module = import_module(package)
    for name in set(module.__all__) - {"__version__"}:
        thing = getattr(module, name)
        assert ">>> " in thing.__doc__, name
        if is_dataclass(thing):
            parameters = [field.name for field in fields(thing)]
        elif inspect.isfunction(thing):
            parameters = inspect.signature(thing).parameters
        else:
            parameters = getattr(thing, "model_fields", ())
        for parameter in parameters:
            assert re.search(rf"\b{parameter}(, \w+)*: ", thing.__doc__), f"{name}: {parameter}"
