"""For MkDocs: the README as the home page, the tutorial with its output, equations as MathML."""

import ast
import contextlib
import functools
import html
import io
import json
import re
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

_EQUATION = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.DOTALL)
# The tutorial's learner must deliver this many times what the paper's policy does.
_LEAST_RATIO = 1.05


def on_files(files: Files, config: Any) -> Files:
    docs = Path(config.docs_dir)
    home = (docs.parent / "README.md").read_text("utf-8").replace("](docs/", "](")
    made = _tutorial((docs / "tutorial.ipynb").read_text("utf-8"))
    made = made | {"index.md": home.replace("tutorial.ipynb)", "tutorial.md)")}
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_content(page_html: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so the site needs no script for equations."""

    def as_mathml(found: re.Match[str]) -> str:
        start, tag, latex, end = found.groups()
        display = "block" if tag == "div" else "inline"
        return start + convert(html.unescape(latex), display=display) + end

    return _EQUATION.sub(as_mathml, page_html)


@functools.cache  # `mkdocs serve` builds again after every edit
def _tutorial(notebook: str) -> dict[str, str | bytes]:
    """Run the notebook, and give its page and its pictures. An error in it fails the build."""
    plt.switch_backend("Agg")
    names: dict[str, Any] = {}
    made: dict[str, str | bytes] = {}
    parts = []
    for cell in json.loads(notebook)["cells"]:
        text = "".join(cell["source"])
        if cell["cell_type"] != "code":
            parts.append(text)
            continue
        parts.append(f"```python\n{text}\n```")
        if printed := _run(text, names):
            parts.append(f"```{{.text .output .no-copy}}\n{printed}\n```")
        for number in plt.get_fignums():
            name, picture = f"images/tutorial-{len(made) + 1}.png", io.BytesIO()
            plt.figure(number).savefig(picture, format="png", bbox_inches="tight")
            made[name] = picture.getvalue()
            parts.append(f"![The picture that this code draws]({name})")
        plt.close("all")
    _check(names)
    parts.insert(1, "This page is a Jupyter notebook: [download it](tutorial.ipynb).")
    return made | {"tutorial.md": "\n\n".join(parts)}


def _run(code: str, names: dict[str, Any]) -> str:
    """What a notebook shows of a cell: all that it prints, and the value of its last line."""
    *first, last = ast.parse(code).body
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
        exec(compile(ast.Module(first, []), "tutorial.ipynb", "exec"), names)
        if not isinstance(last, ast.Expr):
            exec(compile(ast.Module([last], []), "tutorial.ipynb", "exec"), names)
        elif (value := eval(ast.unparse(last), names)) is not None:
            print(repr(value))
    return printed.getvalue().rstrip()


def _check(names: dict[str, Any]) -> None:
    """Hold the tutorial to what its text says."""
    if not names["info"]["stored"] > 0:
        raise PluginError("the tutorial's A2 stores nothing")
    if not (ratio := names["callback"].curve[-1]["eval/ratio_to_expert"]) > _LEAST_RATIO:
        raise PluginError(f"the tutorial's learner delivers only {ratio:.2f} of the λ-policy")
