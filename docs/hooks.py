"""MkDocs hooks: the README as the home page, the tutorial with its output, help, and MathML."""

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
import typer
from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

from agents.cli import build_app
from marc_env.scenario.keywords import DECLARED

_EQUATION = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.DOTALL)
_ROOT_PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}
# The tutorial's learner must deliver this many times what the paper's policy does.
_LEAST_RATIO = 1.05


def on_files(files: Files, config: Any) -> Files:
    """Add the generated files to the site: the root's pages, the tutorial and its pictures."""
    docs = Path(config.docs_dir)
    pages = {page: _site_links(docs.parent / name) for name, page in _ROOT_PAGES.items()}
    tutorial_files = _tutorial((docs / "tutorial.ipynb").read_text("utf-8"))
    for name, content in (tutorial_files | pages).items():
        files.append(File.generated(config, name, content=content))
    return files


def _site_links(file: Path) -> str:
    """Return the text of a page in the repository's root, with its links as the site needs them."""
    text = re.sub(r'(\]\(|src=")docs/', r"\1", file.read_text("utf-8"))
    for name, page in (_ROOT_PAGES | {"tutorial.ipynb": "tutorial.md"}).items():
        text = text.replace(f"]({name})", f"]({page})")
    return text


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Put the reference of the commands where a page has the mark for it."""
    mark = "<!-- commands -->"
    return markdown.replace(mark, _command_reference()) if mark in markdown else markdown


def _command_reference() -> str:
    """Return a section for each command, from its help, and one for the flags that they share."""
    application: Any = typer.main.get_command(build_app())
    sections = []
    scenario_flags = []
    for name, command in application.commands.items():
        shared = [flag for flag in command.params if flag.name in DECLARED]
        has_scenario_flags = len(shared) == len(DECLARED)
        own = command.params
        description = command.help
        if has_scenario_flags:
            scenario_flags = shared
            own = [flag for flag in own if flag not in shared]
            description += " It also takes [the scenario's flags](#the-scenarios-flags)."
        sections += [f"## marc {name}", description, _flag_table(command, own)]
    sections += [
        "## The scenario's flags",
        "Each sets one of [the environment's keywords](environment.md#keywords).",
        _flag_table(application, scenario_flags),
    ]
    return "\n\n".join(sections)


def _flag_table(command: Any, flags: list[Any]) -> str:
    """Return some of a command's flags and arguments as a Markdown table."""
    context = command.context_class(command)
    lines = ["| Flag | Meaning |", "|---|---|"]
    for record in filter(None, (flag.get_help_record(context) for flag in flags)):
        usage, meaning = (html.escape(text).replace("|", "&#124;") for text in record)
        meaning = meaning.replace("*", "&#42;").replace("[", "&#91;")
        lines.append(f"| <code>{usage}</code> | {meaning} |")
    return "\n".join(lines)


def on_page_content(page_html: str, **_: Any) -> str:
    """Convert a page's LaTeX equations to MathML, which browsers draw without a script."""

    def as_mathml(equation: re.Match[str]) -> str:
        """Return a matched equation's element, with MathML in place of its LaTeX."""
        start, tag, latex, end = equation.groups()
        display = "block" if tag == "div" else "inline"
        return start + convert(html.unescape(latex), display=display) + end

    return _EQUATION.sub(as_mathml, page_html)


@functools.cache  # `mkdocs serve` builds again after every edit
def _tutorial(notebook: str) -> dict[str, str | bytes]:
    """Run the notebook, and return its Markdown page and its pictures, by file name.

    An error in the notebook fails the build.
    """
    plt.switch_backend("Agg")
    namespace: dict[str, Any] = {}
    files_by_name: dict[str, str | bytes] = {}
    parts = []
    for cell in json.loads(notebook)["cells"]:
        text = "".join(cell["source"])
        if cell["cell_type"] != "code":
            parts.append(text)
            continue
        parts.append(f"```python\n{text}\n```")
        printed = _run(text, namespace)
        if printed:
            parts.append(f"```text\n{printed}\n```")
        for number in plt.get_fignums():
            name = f"images/tutorial-{len(files_by_name) + 1}.png"
            picture = io.BytesIO()
            plt.figure(number).savefig(picture, format="png", bbox_inches="tight")
            files_by_name[name] = picture.getvalue()
            parts.append(f"![The picture that this code draws]({name})")
        plt.close("all")
    _check(namespace)
    parts.insert(1, "This page is a Jupyter notebook: [download it](tutorial.ipynb).")
    return files_by_name | {"tutorial.md": "\n\n".join(parts)}


def _run(code: str, namespace: dict[str, Any]) -> str:
    """Run a notebook cell in `namespace`, and return what Jupyter would show below it.

    That is all that the cell prints, and the value of its last line. A `UserWarning` or a
    `RuntimeWarning` is an error.
    """
    *statements, last = ast.parse(code).body
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
        exec(compile(ast.Module(statements, []), "tutorial.ipynb", "exec"), namespace)
        if isinstance(last, ast.Expr):
            value = eval(ast.unparse(last), namespace)
            if value is not None:
                print(repr(value))
        else:
            exec(compile(ast.Module([last], []), "tutorial.ipynb", "exec"), namespace)
    return printed.getvalue().rstrip()


def _check(namespace: dict[str, Any]) -> None:
    """Fail the build if the tutorial's results, in `namespace`, contradict its text."""
    if not namespace["info"]["stored"] > 0:
        raise PluginError("the tutorial's A2 stores nothing")
    ratio = namespace["callback"].curve[-1]["eval/ratio_to_expert"]
    if not ratio > _LEAST_RATIO:
        raise PluginError(f"the tutorial's learner delivers only {ratio:.2f} of the λ-policy")
