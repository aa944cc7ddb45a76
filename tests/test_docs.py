"""The README, the manual and the examples run, and name what exists."""

import importlib
import json
import re
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib
import pytest

from sojourn.evaluation import evaluate

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```', re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # a page may import a file that it shows
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    names = {"__name__": "page"}
    for language, title, text in BLOCK.findall(page.read_text("utf-8")):
        if title:
            Path(title).write_text(text, "utf-8")
        elif language == "python":
            with warnings.catch_warnings(action="ignore"):  # pages use tiny budgets
                exec(compile(text, str(page), "exec"), names)
    assert len(names) > 2


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_runs_and_prints_a_cost(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [example.name, "64"])
    runpy.run_path(str(example), run_name="__main__")
    assert "cost" in capsys.readouterr().out.lower()


@pytest.mark.parametrize("name", ["gap_in_your_own_loop.py", "train_on_our_environment.py"])
def test_a_training_script_gets_its_gap_from_three_marked_lines(name):
    lines = (ROOT / "examples" / name).read_text("utf-8").splitlines()
    marked = [line for line in lines if re.search(r"# \(\d\)", line)]
    ours = [line for line in lines if re.search(r"from sojourn|evaluate|[Cc]allback", line)]
    assert len(marked) == 3 and set(ours) <= set(marked)


def test_the_notebook_goes_from_an_environment_to_a_plot_of_gaps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    notebook = json.loads((ROOT / "examples/from_environment_to_gap.ipynb").read_text("utf-8"))
    names = {"__name__": "notebook"}
    for cell in (cell for cell in notebook["cells"] if cell["cell_type"] == "code"):
        exec("".join(cell["source"]), names)
        if "parameters" in cell["metadata"].get("tags", []):
            names["TRAIN_STEPS"] = 256
    drawn = names["ax"].lines[0].get_ydata()
    assert drawn[-1] == pytest.approx(100 * evaluate(names["env"], names["ppo"], discount=0.95).gap)


def test_the_equations_page_names_real_functions_and_tests():
    page = (ROOT / "docs/equations.md").read_text("utf-8")
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests/agents").rglob("*.py"))
    functions, named_tests = (
        re.findall(r"`([\w/]+\.py): (\w+)`", page),
        re.findall(r"`(test_\w+)`", page),
    )
    assert len(functions) > 15 and len(named_tests) > 15
    for file, function in functions:
        folder = ROOT if file.startswith("envs/") else ROOT / "agents"
        assert f"def {function}(" in (folder / file).read_text("utf-8")
    for name in named_tests:
        assert f"def {name}(" in tests


def test_the_generated_reference_has_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--quiet", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    pages = "".join(page.read_text("utf-8") for page in tmp_path.glob("reference/*/index.html"))
    for package in ["envs", "agents", "agents.baselines", "evaluation"]:
        for name in importlib.import_module(f"sojourn.{package}").__all__:
            assert f'id="sojourn.{package}.{name}"' in pages
