"""The import paths of earlier releases, of both packages. Programs, pickles and specs name them.

An old module is made when it is first imported, and hands out the names of those that took over.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module, and where its names are now.
MOVED = {
    "agents.experiments.formatting": ["agents.report.text"],
    "agents.experiments.paper_data": ["agents.paper.data"],
    "agents.experiments.paper_figures": ["agents.paper.figures"],
    "agents.experiments.pictures": ["agents.pictures.agent"],
    "agents.experiments.plotting": ["agents.report.plotting"],
    "agents.experiments.report": ["agents.report.files"],
    "agents.experiments.tables": ["agents.report.files"],
    "agents.pictures.plotting": ["agents.report.plotting"],
    "agents.formatting": ["agents.report.text"],
    "agents.scoring.deliveries": ["agents.legacy"],
    "agents.scoring.display": ["agents.report.card", "agents.report.table"],
    "agents.scoring.evaluation": ["agents.scoring.playing", "agents.experiments.score"],
}


class OldPaths:
    """A finder and loader for `sys.meta_path`. It comes last, so today's modules never meet it."""

    @classmethod
    def find_spec(cls, name: str, *_: Any) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        is_package = any(other.startswith(f"{name}.") for other in MOVED)
        return ModuleSpec(name, cls, is_package=is_package)  # type: ignore[arg-type]

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        """The default will do."""

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        for home in reversed(MOVED[module.__name__]):
            names = vars(importlib.import_module(home))
            vars(module).update({name: x for name, x in names.items() if name[:2] != "__"})


def install() -> None:
    """Let the old paths be imported."""
    sys.meta_path.append(OldPaths)
