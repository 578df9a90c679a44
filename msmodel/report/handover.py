"""What each step hands on to the next, and the check that every step values the same model.

A report runs its steps in one kernel, and calls `begin`, `start_step`, `end_step` and `finish` around them. Notebooks
that run one at a time share only a folder, through which `workings` hands on their fits.
"""

import copy
import gc
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from IPython.core.getipython import get_ipython

import msmodel.study
from msmodel.display import Sentence
from msmodel.errors import InputError, suggest, warn
from msmodel.graduation import Fit
from msmodel.model import Basis, Contract, Model, watch
from msmodel.model.formula import as_rate
from msmodel.report import workings
from msmodel.report.display import emit, emit_warning
from msmodel.report.step import collected_warnings
from msmodel.study import Study, parse_overrides
from msmodel.study.edits import PARTS, EditedStudy, same
from msmodel.study.sources import sourced_assumptions

_ASSEMBLING = ("data", "graduation", "generator")  # These steps make the model, so their changes come in time.
_RESULTS = ("occupancy", "premiums", "reserves", "profit_summary", "sensitivity", "risk_simulations", "valuation")
_MOST_NAMED = 4

Valued = tuple[Model, Contract | None, Basis | None]


class Handover:
    """The study as the steps so far have left it. `folder` is for a notebook that runs alone."""

    def __init__(self, study: Study, folder: Path | None = None) -> None:
        self.study, self.folder = study, folder
        self.edits: list[str] = []
        self.editors: list[str] = []
        self._given: dict[str, Any] = {}  # Fits as they were handed on, before they became rates.

    def take(self, step: str, own: Study, parts: Mapping[str, Any]) -> Study:
        """Apply whichever of the step's `parts` are changes, and return the step's new study."""
        for name in parts.keys() - (known := {"experience", "fits", *PARTS}):
            raise InputError(f'a step cannot hand on "{name}". {suggest(name, sorted(known))}')
        study, said = self.study, []
        if recounted := "experience" in parts and not same(study.experience, parts["experience"]):
            study = study.with_experience(parts["experience"])
            said.append("the events and exposure")
        old = self.study.fits | self._given if "fits" in parts else {}
        given = {name: each for name, each in parts.get("fits", {}).items() if each is not old.get(name)}
        if fits := {name: as_rate(each) for name, each in given.items()}:
            for name, fit in fits.items():
                if isinstance(fit, Fit) and fit.name == "Rate":  # graduate's default, which would head its warnings
                    fit.name = name
            study = study.with_fits(fits)
            self._given |= given
            said += [f"{name} to {fit.describe()}" for name, fit in fits.items()]
        changes = {name: (getattr(self.study, name), parts[name]) for name in PARTS if name in parts}
        if changes := {name: pair for name, pair in changes.items() if not same(*pair)}:
            for name, (before, after) in changes.items():
                if not isinstance(after, PARTS[name]):
                    raise InputError(f"the {name} to hand on should be a {PARTS[name].__name__}, not {after!r:.40}.")
                said += _changes(name, before, after)
            study = EditedStudy(study, {name: (old, _own(new)) for name, (old, new) in changes.items()})
        if not said:
            return own
        self.study = study
        self.editors.append(step)
        text = f"The {step} step changed {_listed(said)}."
        if self.folder is not None:
            workings.write(self.folder, step, study, fits, [*["experience"] * recounted, *changes])
        if step in _ASSEMBLING:
            self.edits.append(f"{text} Later steps use this.")
            emit(Sentence("{text}", text=self.edits[-1])._repr_mimebundle_(), handed=True)
        else:
            warn(
                f"{text} So it values another model than the study file's. Later steps follow it, but earlier ones "
                "do not. For one model throughout, make the change in the study file."
            )
        return _own(study)

    def note_saved(self, table: str) -> None:
        """Only a report has anything to compare a table with."""


class _Run(Handover):
    """A report's handover, which also watches what each step values."""

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.step, self.cell = "", 0
        self.valued: list[Valued] = []  # by the latest cell that valued anything
        self.behind: list[list[Valued]] = []  # the same, for each table of results that this step has saved
        self.cautions: dict[str, list[str]] = {}
        # Reading and fitting come first, so that bad input is refused at once. Each step repeats its own warnings.
        for step, name in (("data", "experience"), ("graduation", "model"), ("projection", "policies")):
            with collected_warnings() as self.cautions[step]:
                getattr(study, name)
        with collected_warnings() as self.cautions[""]:
            self.assumptions = sourced_assumptions(study)

    def note_valued(self, model: Model, contract: Contract | None, basis: Basis | None) -> None:
        if (cell := _shell().execution_count) != self.cell:
            self.cell, self.valued = cell, []
        self.valued.append((model, contract, basis))

    def note_saved(self, table: str) -> None:
        if table in _RESULTS and self.valued:
            self.behind.append(list(self.valued))

    def strays(self, names: Mapping[str, Any]) -> list[str]:
        """How the step that ends with these variables differs from the run."""
        study, found = self.study, []
        for name, kind in PARTS.items():
            if isinstance(names.get(name), kind) and not same(getattr(study, name), names[name]):
                found += _changes(name, getattr(study, name), names[name])
        for valued in self.behind:
            differences = [self._differences(*each) for each in valued]
            found += differences[0] if all(differences) else []
        return list(dict.fromkeys(found))

    def _differences(self, model: Model, contract: Contract | None, basis: Basis | None) -> list[str]:
        study = self.study
        found = [] if same(study.model, model) else _changes("model", study.model, model)
        if contract is not None and not same(study.contract, contract):
            found += _changes("contract", study.contract, contract)
        # A profit test changes the clock of its basis.
        if basis is not None and study.basis is not None and basis.interest != study.basis.interest:
            found += _changes("basis", study.basis, basis)
        return found


_run: _Run | None = None


def handover_for(step: str, source: Any, overrides: Any, out: Path | None) -> tuple[Handover, Study]:
    """The handover that a step belongs to, and the step's own copy of its study."""
    if _run is None or Path(source).absolute() != _run.study.path.absolute():
        study = msmodel.study.load_study(source, overrides)
        folder = out if _run is None else None
        study = workings.read(folder, step, study) if folder else study
        return Handover(study, folder), _own(study)
    for text in _run.cautions.get(step, ()):
        warn(text)
    asked, given = parse_overrides(overrides), _run.study.overrides
    further = {key: value for key, value in asked.items() if key not in given or given[key] != value}
    if given.keys() - asked.keys():
        return _run, msmodel.study.load_study(source, overrides)
    return _run, _run.study.with_overrides(further) if further else _own(_run.study)


def begin(study: str, overrides: list[str]) -> None:
    global _run
    with collected_warnings():  # The command has these already.
        loaded = msmodel.study.load_study(study, overrides)
    _run = _Run(loaded)
    watch.watchers.append(_run.note_valued)
    for texts in _run.cautions.values():
        for text in texts:
            emit_warning(text)


def start_step(name: str, folder: str) -> None:
    assert _run is not None
    _run.step, _run.valued, _run.behind = name, [], []
    with suppress(OSError):  # A cluster's worker has no such folder.
        os.chdir(folder)
    _shell().reset(new_session=False)
    gc.collect()
    pa.default_memory_pool().release_unused()


def end_step() -> None:
    assert _run is not None
    names = _shell().user_ns
    # The graduation step saves `fits` as the report's, so they are handed on even if it never asked.
    if _run.step == "graduation" and isinstance(fits := names.get("fits"), Mapping):
        with suppress(InputError):  # Then they are something else of that name.
            _run.take(_run.step, _run.study, {"fits": fits})
    if found := _run.strays(names):
        emit_warning(
            f"The {_run.step} step values another model than the rest of this report: it changed {_listed(found)}. "
            "Pass the change to step.hand_on, or make it in the study file."
        )


def finish() -> None:
    assert _run is not None
    lines = _run.assumptions
    if _run.editors:
        before = {(name, text) for name, text, _ in lines}
        source = f"Changed in the {' or '.join(dict.fromkeys(_run.editors))} step"
        with collected_warnings():
            lines = [(*line[:2], line[2] if line[:2] in before else source) for line in sourced_assumptions(_run.study)]
    emit({"text/plain": ""}, summary={"assumptions": lines, "edits": _run.edits})


def _shell() -> Any:
    return get_ipython()


def _own(part: Any) -> Any:
    """A copy that can be changed in place, unseen by other steps. A study's copy shares all that it has worked out."""
    if isinstance(part, pd.DataFrame):
        return part.copy(deep=int(pd.__version__.partition(".")[0]) < 3)
    part = copy.copy(part)
    if isinstance(part, Model):
        part.rates = dict(part.rates)
    elif isinstance(part, Study):
        part.data = copy.copy(part.data)
        for holder, name in ((part, "model"), (part, "policies"), (part.data, "experience")):
            if name in vars(holder):
                setattr(holder, name, _own(getattr(holder, name)))
    return part


def _changes(name: str, before: Any, after: Any) -> list[str]:
    if name == "basis" and (before is None or before.describe() != after.describe()):
        return [f"the basis to {after.describe()}"]
    if name == "model":
        moves = [move for move, rate in after.rates.items() if not same(before.rates.get(move), rate)]
        return [f"{move} to {after.rates[move].describe()}" for move in moves] or ["the states or the moves"]
    return [f"the {name}"]


def _listed(changes: list[str]) -> str:
    more = len(changes) - _MOST_NAMED
    return "; ".join(changes[:_MOST_NAMED]) + (f"; and {more} more" if more > 0 else "")
