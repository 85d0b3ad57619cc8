"""For MkDocs: the README as the home page, the notebook as a page, and equations as MathML."""

import html
import json
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

_EQUATION = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    docs = Path(config.docs_dir)
    home = (docs.parent / "README.md").read_text("utf-8").replace("](docs/", "](")
    pages = {
        "index.md": home.replace("tutorial.ipynb)", "tutorial.md)"),
        "tutorial.md": _as_markdown(docs / "tutorial.ipynb"),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_content(page_html: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so the site needs no script for equations."""

    def as_mathml(found: re.Match[str]) -> str:
        start, tag, latex, end = found.groups()
        display = "block" if tag == "div" else "inline"
        return start + convert(html.unescape(latex), display=display) + end

    return _EQUATION.sub(as_mathml, page_html)


def _as_markdown(notebook: Path) -> str:
    parts = []
    for cell in json.loads(notebook.read_text("utf-8"))["cells"]:
        text = "".join(cell["source"])
        parts.append(f"```python\n{text}\n```" if cell["cell_type"] == "code" else text)
    parts.insert(1, f"This page is a Jupyter notebook: [download it]({notebook.name}).")
    return "\n\n".join(parts)
