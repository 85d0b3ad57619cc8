"""Other folders and packages named `agents`, with the project on the path as an install has it."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from marc_env import __version__
from marc_env.support import launcher, plugins

ROOT = Path(__file__).parents[2]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))


def write(file, text=""):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text)


@pytest.fixture
def installed_marc(tmp_path):
    """Run `marc --version` in work/, as pip's script does. site/ stands for site-packages."""
    metadata = tmp_path / f"site/marc_env-{__version__}.dist-info"
    command = PYPROJECT["project"]["entry-points"]["marc_env.commands"]["marc"]
    write(metadata / "METADATA", "Name: marc-env\n")
    write(metadata / "entry_points.txt", f"[marc_env.commands]\nmarc = {command}\n")
    module, function = PYPROJECT["project"]["scripts"]["marc"].split(":")
    write(tmp_path / "bin/marc", f"from {module} import {function}\n{function}()\n")
    (tmp_path / "work").mkdir()

    def run():
        return subprocess.run(
            [sys.executable, tmp_path / "bin/marc", "--version"],
            cwd=tmp_path / "work",
            env=os.environ | {"PYTHONPATH": f"{tmp_path / 'site'}{os.pathsep}{ROOT}"},
            capture_output=True,
            text=True,
        )

    return run


def test_an_editable_install_is_a_path_which_an_empty_folder_cannot_hide():
    assert PYPROJECT["tool"]["setuptools"]["package-dir"] == {"": "."}


def test_an_empty_folder_does_no_harm(installed_marc, tmp_path):
    (tmp_path / "work/agents").mkdir()
    done = installed_marc()
    assert (done.stdout, done.stderr) == (f"marc-env {__version__}\n", "")


def test_a_users_package_is_named_and_the_command_still_runs(installed_marc, tmp_path):
    write(tmp_path / "work/agents/__init__.py")
    done = installed_marc()
    assert done.returncode == 0
    assert "rename yours, such as to my_agents" in done.stderr


def test_another_projects_package_is_named_with_the_remedy(installed_marc, tmp_path):
    write(tmp_path / "site/agents/__init__.py", "raise RuntimeError('not to be imported')")
    done = installed_marc()
    assert done.returncode == 2
    assert done.stderr.startswith(f"Error: another package named 'agents', at {tmp_path}")
    assert "a virtual environment of its own" in done.stderr


def test_a_package_that_was_installed_over_ours_is_not_ours(tmp_path, monkeypatch):
    write(tmp_path / "agents/__init__.py", '"""Another project."""')
    monkeypatch.setattr(launcher, "_HOME", tmp_path.resolve())
    assert not launcher._is_ours(launcher.PathFinder.find_spec("agents", [str(tmp_path)]))


@pytest.mark.parametrize("module", ["agents.mine", "json"])
def test_a_users_module_whose_name_is_taken_is_told_so(marc, tmp_path, module):
    write(tmp_path / f"{module.replace('.', '/')}.py", "def make(scenario): pass")
    status, _, error = marc("evaluate", "--agent", f"{module}:make")
    assert status == 2
    assert f"rename your {module.partition('.')[0]!r}" in error


def test_our_train_py_does_not_hide_the_users(tmp_path, monkeypatch):
    write(tmp_path / "train.py", "def make(): return 'mine'")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(ROOT)])
    try:
        assert plugins.import_factory("train:make")() == "mine"
    finally:
        sys.modules.pop("train", None)
