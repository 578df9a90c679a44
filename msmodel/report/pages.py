"""Executed notebooks as web pages that need no network and no script."""

import base64
import re
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
import mistune
import nbformat
import pygments
from latex2mathml.converter import convert as latex_to_mathml
from markupsafe import Markup, escape
from nbformat import NotebookNode
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

from msmodel.display import column_ems
from msmodel.report import scores
from msmodel.report.display import MARK
from msmodel.report.notebooks import Notebook, marks_of

INDEX, WHOLE = "index.html", "whole.html"
_ANSWERS = ("Premiums", "Profit test", "Valuation", "Risk", "Capital", "Review")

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
    page = re.sub(f"{_HOLE}\\d+{_HOLE}[.,:;)]+", r'<span class="unbroken">\g<0></span>', page)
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
        block = Markup('<div class="output" style="--ems: {:.0f}">{}</div>')
        return block.format(max(_table_width(data["text/html"]), 1), Markup(data["text/html"]))
    if text := data.get("text/markdown") or data.get("text/latex"):
        return markdown(text)
    return Markup("<pre>{}</pre>").format(data["text/plain"]) if "text/plain" in data else Markup()


def _table_width(tables: str) -> float:
    """About how many ems wide the widest table is with its text wrapped, so that the page can shrink it to fit."""
    widths = []
    for table in tables.split("</table>"):
        rows = [re.findall(r"<t[hd]\b[^>]*>(.*?)</t[hd]>", row, re.DOTALL) for row in table.split("</tr>")]
        columns = zip_longest(*([Markup(cell).striptags() for cell in row] for row in rows), fillvalue="")
        widths.append(sum(column_ems(list(column)) for column in columns))
    return max(widths)


@dataclass(frozen=True)
class _Article:
    """A notebook as a page's body, with the id and the words of each section's heading."""

    notebook: Notebook
    body: Markup
    headings: list[tuple[str, Markup]]


def _cells_to_show(notebook: Notebook) -> list[NotebookNode]:
    """All but the sections whose heading is marked optional and whose code had nothing to show."""
    sections: list[list[NotebookNode]] = [[]]
    for cell in notebook.content.cells:
        if cell.cell_type == "markdown" and cell.source.startswith("#"):
            sections.append([])
        sections[-1].append(cell)
    return [
        cell
        for cells in filter(None, sections)
        if not cells[0].metadata.get(MARK, {}).get("optional") or any(each.get("outputs") for each in cells)
        for cell in cells
    ]


def _article(notebook: Notebook) -> _Article:
    parts = []
    for cell in _cells_to_show(notebook):
        if cell.cell_type == "markdown":
            parts.append(markdown(cell.source))
        elif cell.cell_type == "code":
            parts.append(Markup(pygments.highlight(cell.source, PythonLexer(), HtmlFormatter(cssclass="code"))))
            parts.extend(output_html(output) for output in cell.outputs)
            if any("stop" in marks_of(output) for output in cell.outputs):
                break
    headings: list[tuple[str, Markup]] = []

    def anchored(found: re.Match[str]) -> str:
        headings.append((f"{quote(notebook.path.stem)}-{len(headings) + 1}", Markup(found[1])))
        return f'<h2 id="{headings[-1][0]}">{found[1]}</h2>'

    return _Article(notebook, Markup(re.sub("<h2>(.*?)</h2>", anchored, "\n".join(parts))), headings)


def _front_sections(notebooks: list[Notebook]) -> dict[str, dict[str, Any]]:
    """What the notebooks send to the front page, answers first. An answer's opening sentence is its `lead`."""
    sections: dict[str, dict[str, Any]] = {}
    for notebook in notebooks:
        for heading, output in notebook.marked("front"):
            section = sections.setdefault(heading, {"notebook": notebook, "lead": None, "outputs": []})
            if heading in _ANSWERS and "text/markdown" in output.data and not (section["lead"] or section["outputs"]):
                section["lead"] = output
            else:
                section["outputs"].append(output)
    return {heading: sections[heading] for heading in (*_ANSWERS, *sections) if heading in sections}


def _figure(size: float, measure: str, digits: int) -> str:
    """An error or a tolerance, to a few significant figures. A relative one is a percentage."""
    relative = measure == "relative"
    size = float(f"{size * (100 if relative else 1):.{digits}g}")
    return (f"{size:,.10g}" if size >= 1e-4 else f"{size:g}") + "%" * relative


def _css_text(text: str) -> Markup:
    return Markup('"{}"').format("".join(f"\\{ord(letter):06x}" for letter in text))


def write_pages(folder: Path, title: str, notebooks: list[Notebook], front: str, **facts: Any) -> None:
    """Write the front page from the template `front`, each notebook and its page, and one page that holds them all."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("msmodel.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(markdown=markdown, output=output_html, css_text=_css_text, figure=_figure)
    templates.filters.update(headline=scores.headline, count_values=scores.count)
    templates.tests.update(failed=scores.failed)
    articles = [_article(notebook) for notebook in notebooks if not notebook.idle]
    links = [(INDEX, "Summary"), *((each.notebook.page, each.notebook.title) for each in articles)]
    links += [(WHOLE, "Whole report, to print")] if notebooks else []
    facts |= {"title": title, "notebooks": notebooks, "sections": _front_sections(notebooks)}
    facts["code_style"] = Markup(HtmlFormatter(style="friendly").get_style_defs(".code"))

    def write(place: int, template: str, links: list[tuple[str, str]] = links, **values: Any) -> None:
        page = templates.get_template(template).render(place=place, links=links, **facts, **values)
        (folder / links[place][0]).write_text(page, encoding="utf-8")

    write(0, front)
    for place, article in enumerate(articles, start=1):
        write(place, "notebook.html", article=article)
    for notebook in notebooks:
        nbformat.write(notebook.content, folder / notebook.path.name)
        if notebook.idle:  # No page leads here, but a link from outside may.
            write(1, "notebook.html", [links[0], (notebook.page, notebook.title)], article=_article(notebook))
    if notebooks:
        write(len(links) - 1, front, appended=articles)


def files_written(notebooks: list[Notebook]) -> list[str]:
    return [INDEX, WHOLE, *(name for notebook in notebooks for name in (notebook.page, notebook.path.name))]
