"""The README and the docs run as written, page by page, with smaller budgets.

The tutorial is run and checked when the site is built: see docs/hooks.py.
"""

import ast
import functools
import importlib.util
import json
import re
import shlex
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest
from small_runs import tiny

import agents
from agents.experiments import sweep
from agents.learned.settings import RECIPES
from marc_env import SCENARIOS, Scenario, __version__, make_scenario
from marc_env.scenario.keywords import KEYWORDS

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
PARTS = re.compile(
    r"^<!-- needs: (.*?) -->$|^(#+ )|^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL
)
EPISODES, SLOTS, STEPS = 4, 10, 512
SCORING = ["--episodes", EPISODES, "--slots", SLOTS]
SMALLER = {
    "train": ["--steps", STEPS, *SCORING],
    "benchmark": ["--steps", STEPS, "--seeds", 1, *SCORING],
    "sweep": ["--steps", STEPS, "--seeds", 1, *SCORING],
    "evaluate": SCORING,
    "render": ["--slots", 2],
    "reproduce": ["--points", 2, "--slots", SLOTS],
}


@pytest.fixture
def smaller_budgets(monkeypatch, rough, no_figure_files, few_points):
    """What SMALLER is to the commands, for the examples in Python. A sweep gets one value."""
    run_sweep = sweep.run_sweep

    def first_value(scenario, key, values, *rest, **options):
        return run_sweep(scenario, key, values[:1], *rest, **options)

    for name, recipe in RECIPES.items():  # a run takes at least two rollouts
        smaller = recipe.hyperparameters | tiny(name).hyperparameters
        monkeypatch.setitem(RECIPES, name, replace(recipe, envs=32, hyperparameters=smaller))
    scoring = {"episodes": EPISODES, "slots": SLOTS}
    for name in ("score", "evaluate"):
        monkeypatch.setattr(agents, name, functools.partial(getattr(agents, name), **scoring))
    taking_a_protocol = {
        "ScoreCallback": agents.ScoreCallback,
        "train": agents.train,
        "run_sweep": first_value,
    }
    for name, function in taking_a_protocol.items():
        smaller = functools.partial(function, protocol=agents.Protocol(**scoring))
        monkeypatch.setattr(agents, name, smaller)
    monkeypatch.setattr(sweep, "run_sweep", first_value)


def run_command(marc, words, runnable):
    if words[:2] == ["python", "train.py"]:
        words = ["marc", "train", *words[2:]]
    if words[0] == "marc":
        # With --help, the flags are still parsed.
        status, _, error = marc(
            *words[1:], *(SMALLER.get(words[1], []) if runnable else ["--help"])
        )
        assert status == 0, error
    elif words[0] == "make":
        assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()
    elif words[:2] == ["python", "-m"] and runnable:
        subprocess.run([sys.executable, *words[1:]], check=True)
    elif words[0] == "python" and words[1] != "-m":
        assert (ROOT / words[1]).is_file()
    else:
        assert words[0] in ("python", "pip", "pytest", "source", "tensorboard")


def cases():
    """Each page, and the page again for each optional package that a section of it needs."""
    for page in PAGES:
        yield pytest.param(page, None, id=page.name)
        needs = [part[0] for part in PARTS.findall(page.read_text("utf-8"))]
        for package in dict.fromkeys(filter(str.isidentifier, needs)):
            yield pytest.param(page, package, id=f"{page.name}-{package}")


@pytest.mark.usefixtures("smaller_budgets")
@pytest.mark.filterwarnings("ignore::UserWarning:minari")
@pytest.mark.parametrize(("page", "package"), list(cases()))
def test_a_page(page, package, marc, monkeypatch, tmp_path):
    if package and not importlib.util.find_spec(package):  # importing the Zoo patches Gymnasium
        pytest.skip(f"the recipe in {page.name} needs {package}, which is not installed")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    text, names, runnable = page.read_text("utf-8"), {"__name__": "__main__"}, True
    for target in re.findall(r'(?:\]\(|src=")(?!https:)([^)#"]+)', text):
        assert (page.parent / target).exists(), target
    for needs, heading, language, code in PARTS.findall(text):
        if needs or heading:  # a need holds until the next heading
            runnable = needs in ("", package)
        elif file := re.match(r"# (\w+\.\w+)\n", code):
            (tmp_path / file[1]).write_text(code)
            importlib.invalidate_caches()
        elif language == "python" and runnable:
            code = re.sub(r"\.learn\([\d_]+", ".learn(256", code)
            exec(compile(code, page.name, "exec"), names)
        elif language == "bash":
            for line in code.replace("\\\n", " ").splitlines():
                run_command(marc, shlex.split(line, comments=True), runnable)


def test_no_two_examples_write_the_same_file_so_they_all_run_in_one_folder():
    written = []
    for page in PAGES:
        for _, _, language, code in PARTS.findall(page.read_text("utf-8")):
            written += re.findall(r"^# (\w+\.\w+)\n", code)
            if language == "python":
                written += re.findall(r'(?<!load\()"(runs/[^"]+)"', code)
            for line in code.replace("\\\n", " ").splitlines():
                if "--resume" not in line and "--redo" not in line:
                    written += re.findall(r"--out (\S+)", line)
    assert {"runs/first", "runs/buffer", "my_ppo.py"} <= set(written)
    assert [name for name, count in Counter(written).items() if count > 1] == []


def test_train_py_is_marc_train():
    printed = subprocess.check_output([sys.executable, ROOT / "train.py", "--help"], text=True)
    assert printed.startswith("Usage: marc train")


def test_the_tutorial_is_stored_without_outputs():
    cells = json.loads((ROOT / "docs/tutorial.ipynb").read_text("utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert code and all(cell["outputs"] == [] and cell["execution_count"] is None for cell in code)


def test_the_citation_is_of_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"version = {{{__version__}}}" in (ROOT / "README.md").read_text("utf-8")


def table_under(page, heading):
    """Return the rows of the first table under a heading, as lists of cells, without its header."""
    section = (ROOT / "docs" / page).read_text("utf-8").partition(f"# {heading}\n")[2]
    table = re.search(r"(^\|.*\n)+", section, re.MULTILINE)[0]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()[2:]]


def test_the_manual_has_every_keyword_with_its_default():
    rows = table_under("environment.md", "Keywords")
    defaults = {row[0].strip("`"): ast.literal_eval(row[1].strip("`")) for row in rows}
    assert defaults.keys() == set(KEYWORDS)
    assert Scenario(**defaults) == Scenario()


@pytest.mark.parametrize(
    ("column", "name"), [(1, "scorer"), (2, "ppo"), (2, "maskable_ppo"), (3, "a2c"), (4, "dqn")]
)
def test_the_manual_has_a_learners_default_settings(column, name):
    rows = [row for row in table_under("training.md", "The default settings") if row[column]]
    listed = {row[0].strip("`"): ast.literal_eval(row[column].replace(",", "")) for row in rows}
    recipe = RECIPES[name]
    fields = {key: getattr(recipe, key) for key in ("steps", "envs", "clock", "shaping")}
    assert listed == fields | recipe.hyperparameters


def test_the_manual_has_every_id_with_its_sizes():
    rows = table_under("scenarios.md", "Pick a scenario")
    listed = {f"marc/{row[0].strip('`')}": (int(row[2]), int(row[3])) for row in rows}
    cells = {env_id: make_scenario(env_id) for env_id in SCENARIOS}
    assert listed == {key: (len(cell.actions), cell.layout.width) for key, cell in cells.items()}


def test_the_manual_has_the_gains_of_every_id_without_placements():
    def gains(env_id):
        return tuple(make_scenario(env_id).gains_db)

    listed = {}
    for name, *groups in table_under("scenarios.md", "Their gains"):
        numbers = re.findall(r"-?(?:\d+|inf)", " ".join(groups).replace("−", "-"))
        listed[name.strip("`")] = tuple(map(float, numbers))
    assert listed == {name: gains(name) for name in listed}
    fixed = [env_id for env_id, keywords in SCENARIOS.items() if "placements" not in keywords]
    assert set(map(gains, fixed)) == set(listed.values())


ALONE = """
import sys

GYMNASIUMS = {"gymnasium", "numpy", "cloudpickle", "typing_extensions", "farama_notifications"}

class NothingElse:
    def find_spec(self, name, path=None, target=None):
        package = name.partition(".")[0]
        if package not in {"marc_env", *GYMNASIUMS, *sys.stdlib_module_names} and name[0] != "_":
            raise ModuleNotFoundError(name, name=name)

sys.meta_path.insert(0, NothingElse())
import gymnasium as gym
import marc_env

for env_id, keywords in marc_env.SCENARIOS.items():
    if "deadline" not in keywords:
        env = gym.make(env_id)
        env.reset(seed=0)
        while not env.step(env.unwrapped.action_masks().argmin())[3]:
            pass
        print(env_id)
"""


def test_twelve_ids_play_with_nothing_installed_but_gymnasium():
    assert len(subprocess.check_output([sys.executable, "-c", ALONE], text=True).split()) == 12
