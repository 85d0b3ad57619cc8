"""The installed `marc` script, which checks that no other package shadows `agents`.

The command lives in a package whose name other projects use too, so the check cannot live there.
No module imports this one, and it knows the command only as an entry point in `pyproject.toml`.
"""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from importlib.metadata import distribution
from importlib.util import find_spec
from pathlib import Path

_HOME = Path(__file__).resolve().parents[2]  # the folder that our packages are in


def main() -> None:
    """Run the `marc` command, or exit with status 2 and the cause if its package is shadowed."""
    command = distribution("marc-env").entry_points.select(group="marc_env.commands")["marc"]
    package = command.module.partition(".")[0]

    spec = find_spec(package)
    if not _is_ours(spec):
        print(f"Error: {_clash(package, spec)}", file=sys.stderr)
        sys.exit(2)

    # `marc` does not look in the working folder first, but the user's own programs there do.
    local = PathFinder.find_spec(package, ["."])
    is_clone = Path("marc_env", "__init__.py").exists()
    if local is not None and local.origin is not None and not is_clone:
        print(
            f"Warning: your {_path(local)} has the name of marc-env's package '{package}', and "
            "hides it from the Python programs in this folder: rename yours, such as to "
            f"my_{package}",
            file=sys.stderr,
        )
    command.load()()


def _is_ours(spec: ModuleSpec | None) -> bool:
    """Tell whether an import spec is of marc-env's own package, not another of the same name.

    Its location is not enough: pip installs another project's package of that name over ours.
    """
    if spec is None or spec.origin is None:
        return False
    return _path(spec).parent == _HOME and b"marc-env" in Path(spec.origin).read_bytes()


def _path(spec: ModuleSpec) -> Path:
    """Return a package's folder, or a module's file."""
    file = Path(str(spec.origin)).resolve()
    return file.parent if spec.submodule_search_locations else file


def _clash(package: str, spec: ModuleSpec | None) -> str:
    """Return the error message for a marc-env package that is missing or shadowed."""
    if spec is None or spec.origin is None:
        return (
            f"marc-env's package '{package}' is missing or incomplete, as it is after uninstalling "
            "another package of that name: install marc-env again"
        )
    return (
        f"another package named '{package}', at {_path(spec)}, hides that of marc-env. If it is "
        "yours, rename it. If it belongs to another project, such as openai-agents, install "
        "marc-env in a virtual environment of its own"
    )
