"""The explorer's controls and results, as ipywidgets."""

import base64
import html
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ipywidgets as widgets

from msmodel import bundled
from msmodel.charts import Chart
from msmodel.errors import InputError
from msmodel.model import Basis, Contract, Model
from msmodel.report.display import as_html
from msmodel.report.explorer.case import Case, Outcome
from msmodel.report.explorer.controls import GRADUATION, POLICY, RATES, Control
from msmodel.report.explorer.plots import plot_laws, plot_outcome
from msmodel.report.explorer.unsaved import Unsaved
from msmodel.study import Study, load_study

_MOST_POLICIES = 200
_LIVE_DPI = 130
_WIDE: dict[str, Any] = {"style": {"description_width": "150px"}, "layout": {"width": "98%"}}
_STYLE = """<style>
.msmodel .widget-inline-hbox { height: auto; min-height: 26px; align-items: center; }
.msmodel .widget-inline-hbox .widget-label { height: auto; white-space: normal; line-height: 1.15; }
.msmodel .widget-label { overflow-wrap: anywhere; }
.msmodel .widget-dropdown > select { height: 28px; }
.msmodel .widget-html-content { line-height: 1.45; }
.msmodel h4, .msmodel p { margin: .5em 0 .1em; }
.msmodel .figures { display: flex; flex-wrap: wrap; gap: .3em 2.5em; }
.msmodel .figures strong { display: block; font-size: 1.9em; line-height: 1.2; font-variant-numeric: tabular-nums; }
.msmodel .alert { margin: .4em 0; padding: .4em .8em; border-left: 4px solid #e69f00; }
.msmodel .working { opacity: .3; transition: opacity .15s .35s; }
.msmodel img { width: 100%; max-width: 760px; }
</style>"""


class Explorer:
    """Controls that reprice one policy of a study as they move. Show it as the last line of a cell.

    Settings are saved in `folder`, or else beside the study, or for a bundled study in the working folder.
    In place of a `study` it takes what `price` does: `Explorer(model, contract, policies, basis)`, or just a model.
    `controls` holds each widget by name, and `outcome` the latest result.

    >>> from msmodel import Basis, Contract, Model
    >>> cover = Contract(term=10, benefits={"death": {"on": "alive -> dead", "amount": 1000}})
    >>> explorer = Explorer(Model({"alive -> dead": 0.02}), cover, {"age": [40]}, Basis(interest=0.03))
    >>> explorer.controls["Scale of alive -> dead"].value = 1.5
    >>> round(float(explorer.outcome.figures["Net premium a year"]), 2)
    30.0
    """

    def __init__(
        self,
        study: Study | Model,
        folder: Path | Contract | None = None,
        policies: Any = None,
        basis: Basis | None = None,
        *,
        contract: Contract | None = None,
    ) -> None:
        if isinstance(folder, Contract):
            folder, contract = None, folder
        if not isinstance(study, Study | Model):
            raise InputError(f"the explorer needs a study or a model, not {study!r:.40}. load_study reads a file.")
        if isinstance(study, Study) and any(each is not None for each in (contract, policies, basis)):
            raise InputError("a study has its own contract, policies and basis. To use others, give its model.")
        opened = study if isinstance(study, Study) else Unsaved.of(study, contract, policies, basis)
        self.case: Case | None = None
        self.outcome: Outcome | None = None
        self.controls: dict[str, Any] = {}
        self._folder, self._quiet, self._study = folder, False, opened
        self._studies: dict[str, Study | Unsaved | None] = dict.fromkeys(bundled.studies())
        first = self._remember(opened)
        self.chooser = widgets.Dropdown(description="Study", options=list(self._studies), value=first, **_WIDE)
        self.file = widgets.Text(
            description="or a study file", placeholder="its path, then Enter", continuous_update=False, **_WIDE
        )
        self.policy = widgets.Dropdown(description="Policy", **_WIDE)
        self.target = widgets.Text(description="Save as", value="explored.toml", **_WIDE)
        self.save = widgets.Button(description="Save as a study", button_style="primary")
        self.reset = widgets.Button(description="Back to base case")
        self.answer, self.figure, self.laws, self.notes, self.saved = (widgets.HTML() for _ in range(5))
        self._panel = widgets.VBox(layout={"max_height": "560px", "overflow": "hidden auto", "margin": "0 0 14px"})
        buttons = widgets.HBox([self.save, self.reset], layout={"justify_content": "flex-end"})
        left = [self.chooser, self.file, self.policy, self._panel, self.target, buttons, self.saved]
        self._results = widgets.VBox([self.answer, self.figure, self.laws, self.notes], layout={"flex": "1 1 420px"})
        columns = [widgets.HTML(_STYLE), widgets.VBox(left, layout={"flex": "0 0 420px"}), self._results]
        self.widget = widgets.Box(columns, layout={"flex_flow": "row wrap", "grid_gap": "0 12px"})
        self.widget.add_class("msmodel")

        self.chooser.observe(self._when_awake(self._open_chosen), "value")
        self.file.observe(self._when_awake(self._open_file), "value")
        self.policy.observe(self._when_awake(self._open_policy), "value")
        self.save.on_click(self._when_awake(self._save))
        self.reset.on_click(self._when_awake(self._reset))
        self._open_chosen()

    def _repr_mimebundle_(self, **_: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """The widgets, and for where they cannot run, the figure and its numbers."""
        if self.case is None or self.outcome is None:
            return self.widget._repr_mimebundle_() | {"text/plain": "No result.", "text/html": self.answer.value}, {}
        data, metadata = plot_outcome(self.outcome, self.case.base)._repr_mimebundle_()
        data["text/plain"] += "".join(f"\n{name}: {value:z,.2f}" for name, value in self.outcome.figures.items())
        return self.widget._repr_mimebundle_() | data, metadata

    def _when_awake(self, action: Any) -> Any:
        return lambda _: None if self._quiet else action()

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        """Set widgets without setting off their actions."""
        self._quiet = True
        try:
            yield
        finally:
            self._quiet = False

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Fade the results if the work takes a while, and put any failure in their place."""
        self.outcome, self.saved.value = None, ""
        self._results.add_class("working")
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:  # Jupyter hides these, and would leave the old premium showing.
            self.outcome, self.figure.value, self.laws.value, self.notes.value = None, "", "", ""
            self.answer.value = _alert("No result.", _in_words(error))
        finally:
            self.save.disabled = self.outcome is None or not isinstance(self._study, Study)
            self._results.remove_class("working")

    def _remember(self, study: Study | Unsaved) -> str:
        if isinstance(study, Unsaved):
            name = study.title
        else:
            name = study.path.parent.name if _is_bundled(study) else _from_here(study.path)
        self._studies[name] = study
        return name

    def _open_file(self) -> None:
        if not (name := self.file.value.strip().strip("\"'")):
            return
        with self._working():
            self._clear()
            with self._quietly():
                self.chooser.value, self.policy.options = None, []
                name = self._remember(load_study(name))
                self.chooser.options = list(self._studies)
                self.chooser.value, self.file.value = name, ""
            self._open_study(name)

    def _open_chosen(self) -> None:
        with self._working():
            self._clear()
            self._open_study(self.chooser.value)

    def _open_study(self, name: str) -> None:
        with self._quietly():
            self.policy.options = []
        self._study = self._studies[name] = self._studies[name] or load_study(name)
        try:
            case = Case(self._study)
        finally:  # Another policy may be fine where the first is not.
            with self._quietly():
                self.policy.options = _policy_options(self._study)
                self.policy.index = 0
        self._lay_out(case)

    def _open_policy(self) -> None:
        with self._working():
            self._clear()
            self._lay_out(Case(self._study, self.policy.value))

    def _clear(self) -> None:
        old, self._panel.children = self._panel.children, []
        for widget in old:
            widget.close()
        self.case, self.controls = None, {}

    def _lay_out(self, case: Case) -> None:
        self.case = case
        self.controls = {name: _widget(control) for name, control in case.controls.items()}
        children = []
        for group in (POLICY, RATES, GRADUATION):
            if names := [name for name, control in case.controls.items() if control.group == group]:
                children += [widgets.HTML(f"<h4>{group}</h4>"), *(self.controls[name] for name in names)]
        for child in children:
            child.layout.flex = "none"
        for widget in self.controls.values():
            widget.observe(self._when_awake(self._redraw), "value")
        self._panel.children = children
        self._show(case, case.base)

    def _redraw(self) -> None:
        if (case := self.case) is not None:
            with self._working():
                self._show(case, case.outcome({name: widget.value for name, widget in self.controls.items()}))

    def _reset(self) -> None:
        with self._quietly():
            for name, control in self.case.controls.items() if self.case else ():
                self.controls[name].value = control.base
        self._redraw()

    def _show(self, case: Case, outcome: Outcome) -> None:
        # The premium goes out first, since the figure takes several times as long.
        self.answer.value = f"<h4>{as_html(case.study.title)}</h4>{_headline(case, outcome)}"
        changes = ["; ".join(outcome.changes) + "."] if outcome.changes else []
        if case.study.policies is not None and (count := len(case.study.policies)) > _MOST_POLICIES:
            changes.append(f"The list holds the first {_MOST_POLICIES} of {count:,} policies.")
        notes = [f"<p>{as_html(text)}</p>" for text in (*changes, *case.notes)]
        self.notes.value = "".join([*notes, *(_alert("Warning.", text) for text in outcome.cautions)])
        self.figure.value = _image(plot_outcome(outcome, case.base))
        self.laws.value = _image(plot_laws(outcome, case.base))
        self.outcome = outcome

    def _save(self) -> None:
        if self.case is None or self.outcome is None or not isinstance(self._study, Study):
            return
        folder = self._folder or (Path() if _is_bundled(self._study) else self._study.path.parent)
        wanted = folder / Path(self.target.value.strip().strip("\"'") or "explored.toml").expanduser()
        self.saved.value = "<p>Saving, and checking that the file gives these figures.</p>"
        try:
            path = self.case.save(self.outcome, wanted)
        except Exception as error:
            self.saved.value = _alert("Not saved.", _in_words(error))
        else:
            taken = "" if path.name in (wanted.name, f"{wanted.name}.toml") else "That name was taken. "
            self.saved.value = f"<p>{taken}Saved as <code>{as_html(path)}</code>, ready for msmodel run.</p>"


def _image(chart: Chart | None) -> str:
    if chart is None:
        return ""
    image = base64.b64encode(chart.png(_LIVE_DPI)).decode()
    return f'<img src="data:image/png;base64,{image}" alt="{html.escape(chart.alt)}">'


def _widget(control: Control) -> Any:
    # A slider over a list keeps the study's own value exact, where a slider with a step would round it.
    kind = widgets.Dropdown if control.group == GRADUATION else widgets.SelectionSlider
    # A description is searched for TeX before its HTML is read.
    label = as_html(control.name if control.group == POLICY else control.path[1])
    return kind(
        options=[(name, value) for value, name in control.options.items()],
        value=control.base,
        description=re.sub(r"[$\\]", lambda found: f"&#{ord(found[0])};", label),
        description_allow_html=True,
        tooltip=control.name,
        **_WIDE,
    )


def _headline(case: Case, outcome: Outcome) -> str:
    parts = []
    noise = 1e-8 * max(map(abs, outcome.figures.values()), default=0)
    for name, now in outcome.figures.items():
        base, places = case.base.figures.get(name), 4 if noise < abs(now) < 1 else 2
        against = "" if outcome.changes else "the base case"
        if outcome.changes and base is not None:
            against = (f"{now / base - 1:+z.2%} " if base > noise else "") + f"from {base:z,.{places}f}"
        parts.append(f"<div>{name}<strong>{now:z,.{places}f}</strong>{against}</div>")
    return f'<div class="figures" role="status">{"".join(parts)}</div>'


def _policy_options(study: Study | Unsaved) -> list[tuple[str, int]]:
    if study.policies is None:
        return [("none listed", 0)]
    rows = study.policies.head(_MOST_POLICIES).to_dict("records")
    options = []
    for place, row in enumerate(rows):
        name = row.pop("policy", place + 1)
        facts = (
            f"{key} {f'{each:.6g}' if isinstance(each, float) else each}" for key, each in row.items() if each == each
        )
        options.append((f"{name}: {', '.join(facts)}", place))
    return options


def _alert(heading: str, text: str) -> str:
    return f'<div class="alert" role="alert"><strong>{heading}</strong> {as_html(text)}</div>'


def _in_words(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "The calculation was interrupted."
    return str(error) if isinstance(error, InputError | OSError) else f"{type(error).__name__}: {error}"


def _is_bundled(study: Study) -> bool:
    return study.path in bundled.studies().values()


def _from_here(path: Path) -> str:
    return os.path.relpath(path) if path.anchor == Path.cwd().anchor else str(path)
