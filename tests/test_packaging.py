"""The public names, the entry points, and the wheel."""

import ast
import inspect
import os
import pkgutil
import re
import shutil
import subprocess
import sys
import textwrap
import zipfile
from itertools import chain, dropwhile
from pathlib import Path

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec, load_env_creator

ROOT = Path(__file__).parents[1]
LAYERS = ["envs", "agents", "evaluation"]


def signature_of(parameters):
    bare = [each.replace(annotation=each.empty) for each in parameters]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(bare)))


def parameters_of(function):
    return list(inspect.signature(getattr(function, "py_func", function)).parameters.values())


def constructor_of(classes):
    """What the first of an MRO takes, with `**` spelled out as what its bases take from there."""
    owner, *bases = dropwhile(lambda each: "__init__" not in vars(each), classes)
    own = parameters_of(owner.__init__)
    if own[-1].kind is not own[-1].VAR_KEYWORD:
        return own
    tree = ast.parse(textwrap.dedent(inspect.getsource(owner.__init__)))
    calls = (each for each in ast.walk(tree) if isinstance(each, ast.Call))
    call = next(each for each in calls if ast.unparse(each.func) == "super().__init__")
    given = {each.arg for each in call.keywords}
    if None not in given:  # it refuses them
        return own[:-1]
    given |= {each.name for each in own}
    rest = constructor_of(bases)[1 + len(call.args) :]
    passed = [each for each in rest if each.name not in given]
    return own[:-1] + [each.replace(kind=each.KEYWORD_ONLY) for each in passed]


def lines_of(kind, name):
    yield name
    ours = [each for each in kind.__mro__ if each.__module__.startswith("sojourn.")]
    only_returned = name.startswith("returned.") or name.endswith(("Comparison", "StudyResult"))
    if not only_returned and any("__init__" in vars(each) for each in ours):
        yield f"{name}.__init__{signature_of(constructor_of(kind.__mro__))}"
    fields = getattr(kind, "__dataclass_fields__", ())
    for member in {*fields, *(key for owner in ours for key in vars(owner))}:
        if not member.startswith("_"):
            found = getattr(kind, member, None)
            is_method = inspect.isroutine(found) and callable(found)
            yield f"{name}.{member}{signature_of(parameters_of(found)) if is_method else ''}"


def documented(page):
    """The paths that a page of the reference shows, less `sojourn.`."""
    text = (ROOT / "docs/reference" / f"{page}.md").read_text("utf-8")
    return re.findall(r"^::: sojourn\.(\S+)", text, re.M)


def public_api():
    for path in chain(*map(documented, ["envs", "agents", "baselines", "evaluation"])):
        found = pkgutil.resolve_name(f"sojourn.{path}")
        for name in [f"{path}.{each}" for each in getattr(found, "__all__", ())] or [path]:
            value = pkgutil.resolve_name(f"sojourn.{name}")
            if inspect.isclass(value):
                yield from lines_of(value, name)
            else:
                yield f"{name}{signature_of(parameters_of(value)) if callable(value) else ''}"
    for path in documented("results"):
        kind = pkgutil.resolve_name(f"sojourn.{path}")
        yield from lines_of(kind, f"returned.{kind.__name__}")
    for path in documented("problems"):  # as make_model and gym.make take them
        kind = pkgutil.resolve_name(f"sojourn.{path}")
        yield f"problems.{kind.__name__}{signature_of(constructor_of(kind.__mro__)[1:])}"


def test_the_public_names_and_signatures_are_those_pinned():
    pinned = (ROOT / "tests/public_api.txt").read_text("utf-8").splitlines()
    assert sorted(set(public_api())) == pinned


def test_tab_completion_offers_names_that_are_not_loaded_yet():
    script = "from sojourn import agents; assert set(agents.__all__) <= set(dir(agents))"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_importing_sojourn_registers_the_environments_and_compiles_nothing():
    script = """
import sys, importlib.metadata, gymnasium, sojourn
assert "sojourn/Taxicab-v0" in gymnasium.registry
assert not {"numba", "scipy", "torch"} & sys.modules.keys()
assert sojourn.__version__ == importlib.metadata.version("sojourn")
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_specs_stored_by_the_first_release_still_make_their_environments():
    stored = EnvSpec.from_json((ROOT / "tests/envs/gym_api/samples/spec_v1.json").read_text())
    assert gym.make(stored).tau == 1
    vector = load_env_creator(stored.vector_entry_point)("Taxicab", 2)
    assert vector.reset(seed=0)[0].shape == (2,)


@pytest.fixture(scope="module")
def unpacked_wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    for layer in [*LAYERS, "package"]:
        shutil.copytree(ROOT / layer, folder / "source" / layer, ignore=lambda *_: ["__pycache__"])
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder / "source")
    command = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "-o",
        folder,
        folder / "source",
    ]
    subprocess.run(command, check=True, capture_output=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


def test_the_wheel_holds_every_file(unpacked_wheel):
    def files(root):
        found = (path for layer in LAYERS for path in (root / layer).rglob("*") if path.is_file())
        return {path.relative_to(root) for path in found if "__pycache__" not in path.parts}

    assert files(unpacked_wheel / "sojourn") == files(ROOT)
    assert (unpacked_wheel / "sojourn/py.typed").exists()
    assert not any((unpacked_wheel / layer).exists() for layer in LAYERS)


def test_the_wheel_works_with_no_writable_cache_and_no_torch(unpacked_wheel, tmp_path):
    # A file where each cache folder would go stops even root from writing there.
    for folder in [path for path in unpacked_wheel.rglob("*") if path.is_dir()]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    script = """
import sys
from sojourn import agents, envs
print(envs.__file__, envs.make_model("Taxicab").table.rewards[0])
assert agents.PIAAgent and "torch" not in sys.modules
"""
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    environment = {**os.environ, **homes, "PYTHONPATH": str(unpacked_wheel), "NUMBA_CACHE_DIR": ""}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    where, fare = done.stdout.rsplit(maxsplit=1)
    assert where.startswith(str(unpacked_wheel))
    assert float(fare) == pytest.approx(8)  # Howard's q of cruising in town A


if __name__ == "__main__":
    print("\n".join(sorted(set(public_api()))))  # noqa: T201
