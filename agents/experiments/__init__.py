"""The benchmark: scenarios × agents × seeds, from its cells to the report."""

import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Programs may import these modules from here, under the names on the left.
_ELSEWHERE = {
    "formatting": "agents.formatting",
    "paper_data": "agents.paper.data",
    "paper_figures": "agents.paper.figures",
    "pictures": "agents.pictures.agent",
    "plotting": "agents.pictures.plotting",
}


class _Redirect:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, module = name.rpartition(".")
        known = package == __name__ and module in _ELSEWHERE
        return importlib.util.spec_from_loader(name, self) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """The default will do: it is replaced at once."""

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        sys.modules[name] = importlib.import_module(_ELSEWHERE[name.rpartition(".")[2]])


sys.meta_path.append(_Redirect())
