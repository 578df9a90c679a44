"""Executed notebooks as web pages that need no network and no script."""

import base64
import re
from pathlib import Path
from typing import Any

import jinja2
import mistune
import nbformat
import pygments
from latex2mathml.converter import convert as latex_to_mathml
from markupsafe import Markup, escape
from nbformat import NotebookNode
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

from msmodel.report.notebooks import Notebook, marks_of

INDEX = "index.html"

# Code and escaped dollars come first, so that the dollars in them open no formula.
_FORMULA = re.compile(
    r"(?P<literal>(?P<ticks>`+).+?(?P=ticks)|\\\$)"
    r"|\$\$(?P<block>.+?)\$\$"
    r"|(?P<environment>\\begin\{(?P<name>[a-z]+\*?)\}.+?\\end\{(?P=name)\})"
    r"|\$(?P<inline>(?:\\.|[^$\\\n]|\n(?!\n))+?)\$",
    re.DOTALL,
)
_HOLE = "\ue000"  # a private-use character that stands for a formula while the Markdown around it is read
_to_html = mistune.create_markdown(escape=False, plugins=["table", "strikethrough"])


def markdown(text: str) -> Markup:
    formulas: list[str] = []

    def set_aside(found: re.Match[str]) -> str:
        if found["literal"]:
            return found[0]
        latex = found["inline"] or found["block"] or found["environment"]
        formulas.append(_mathml(latex, "inline" if found["inline"] else "block"))
        return f"{_HOLE}{len(formulas) - 1}{_HOLE}"

    page = str(_to_html(_FORMULA.sub(set_aside, text.replace(_HOLE, ""))))
    # A link to another step's notebook leads to that step's page.
    page = re.sub(r'(href="\d\d_\w+)\.ipynb', r"\1.html", page)
    return Markup(re.sub(f"{_HOLE}(\\d+){_HOLE}", lambda found: formulas[int(found[1])], page))


def _mathml(latex: str, display: str) -> str:
    try:
        mathml = latex_to_mathml(re.sub(r"\{(aligned|align)\}", "{align*}", latex.strip()), display=display)
    except Exception:  # The converter's errors share no base class, and one bad formula should not cost the report.
        return f"<code>{escape(latex)}</code>"
    # Browsers leave no gap around a function's name, so "a ln 2" would read "aln2".
    return re.sub(r"<m[io]>(ln|log)</m[io]>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)


def output_html(output: NotebookNode) -> Markup:
    if output.output_type == "stream":
        return Markup("<pre>{}</pre>").format(output.text)
    data = output.get("data", {})
    for kind in ("image/png", "image/jpeg", "image/svg+xml"):
        if kind in data:
            about = output.metadata.get(kind, {})
            encoded = base64.b64encode(data[kind].encode()).decode() if "svg" in kind else data[kind].strip()
            width = Markup(' width="{}"').format(about["width"]) if "width" in about else ""
            alt = about.get("alt") or data.get("text/plain", "Figure")
            return Markup('<figure><img src="data:{};base64,{}" alt="{}"{}></figure>').format(kind, encoded, alt, width)
    if "text/html" in data:
        return Markup('<div class="output">{}</div>').format(Markup(data["text/html"]))
    if text := data.get("text/markdown") or data.get("text/latex"):
        return markdown(text)
    return Markup("<pre>{}</pre>").format(data["text/plain"]) if "text/plain" in data else Markup()


def _body(notebook: Notebook) -> Markup:
    parts = []
    for cell in notebook.content.cells:
        if cell.cell_type == "markdown":
            parts.append(markdown(cell.source))
        elif cell.cell_type == "code":
            parts.append(Markup(pygments.highlight(cell.source, PythonLexer(), HtmlFormatter(cssclass="code"))))
            parts.extend(output_html(output) for output in cell.outputs)
            if any("stop" in marks_of(output) for output in cell.outputs):
                break
    return Markup("\n").join(parts)


def write_pages(folder: Path, title: str, notebooks: list[Notebook], front: str, **facts: Any) -> None:
    """Write each notebook and its page, and the front page from the template `front`."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("msmodel.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(markdown=markdown, output=output_html)
    links = [(INDEX, "Summary"), *((notebook.page, notebook.title) for notebook in notebooks)]
    code_style = Markup(HtmlFormatter(style="friendly").get_style_defs(".code"))

    def write(place: int, template: str, **values: Any) -> None:
        page = templates.get_template(template).render(
            title=title, links=links, place=place, code_style=code_style, **facts, **values
        )
        (folder / links[place][0]).write_text(page, encoding="utf-8")

    write(0, front, notebooks=notebooks)
    for place, notebook in enumerate(notebooks, start=1):
        write(place, "notebook.html", notebook=notebook, body=_body(notebook))
        nbformat.write(notebook.content, folder / notebook.path.name)


def files_written(notebooks: list[Notebook]) -> list[str]:
    return [INDEX, *(name for notebook in notebooks for name in (notebook.page, notebook.path.name))]
