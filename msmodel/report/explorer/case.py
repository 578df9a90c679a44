"""One policy of a study, valued as it stands and under other settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located
from msmodel.graduation.fitting import repeat_doubts, warn_if_rejected
from msmodel.model.plan import make_plan
from msmodel.model.rates import DURATIONS
from msmodel.pricing import price, profit_test, reserve
from msmodel.projection import project
from msmodel.projection.plots import by_time
from msmodel.report.explorer.controls import GRADUATION, controls_of, overrides_of
from msmodel.report.explorer.unsaved import Unsaved
from msmodel.report.step import collected_warnings
from msmodel.study import Study, load_study
from msmodel.study.profit import policy_columns
from msmodel.study.writing import extending_text, with_policy

_USUAL_AGE, _USUAL_YEARS = 40, 10
_SAVED = " (explored)"
_NOTE = "# Saved by the explorer. Take out [policies], and its mention in remove, to value the study's own policies.\n"


@dataclass(frozen=True, eq=False)
class Outcome:
    """`figures` are by heading. `proportions` and `reserves` have a row for each time and a column for each state."""

    study: Study | Unsaved
    changes: list[str]
    figures: dict[str, float]
    proportions: pd.DataFrame
    reserves: pd.DataFrame | None
    cautions: list[str]


class Case:
    """The policy in row `row` of a study. One in force is taken back to its issue, so that a premium is solved for."""

    def __init__(self, study: Study | Unsaved, row: int = 0) -> None:
        with collected_warnings() as cautions:
            self.policy, self.notes = _policy(study, row)
            self.controls = controls_of(study, self.policy)
        self.study = study
        self._alone = with_policy(study, self.policy) if isinstance(study, Study) else study
        # A law warns only as it is fitted, and fits are remembered.
        doubts = _doubts(study)
        self._lasting = [text for text in cautions if text not in doubts]
        self._on_fitting: dict[tuple[Any, ...], list[str]] = {}
        if not any(control.group == GRADUATION for control in self.controls.values()):
            self.notes.append("This study fits no rates, so there is no graduation law to switch.")
        self.base = self.outcome({})

    def outcome(self, settings: Mapping[str, Any]) -> Outcome:
        """The policy valued with the named controls at these values."""
        moved = [(self.controls[name], value) for name, value in settings.items()]
        moved = [(control, value) for control, value in moved if value != control.base]
        with collected_warnings() as fitting:
            if isinstance(self.study, Study) and isinstance(self._alone, Study):
                study: Study | Unsaved = self._alone.with_overrides(overrides_of(self.study, self.policy, moved))
            else:
                study = cast(Unsaved, self.study).with_settings(self.policy, moved)
            _ = study.model
        laws = tuple((control.name, value) for control, value in moved if control.group == GRADUATION)
        with collected_warnings() as cautions:
            figures, proportions, reserves, notes = _valued(study)
        cautions = [*self._lasting, *self._on_fitting.setdefault(laws, fitting), *_doubts(study), *cautions, *notes]
        changes = [
            f"{each.name}: {each.options.get(value, value)} in place of {each.options[each.base]}"
            for each, value in moved
        ]
        return Outcome(study, changes, figures, proportions, reserves, list(dict.fromkeys(cautions)))

    def save(self, outcome: Outcome, path: Path) -> Path:
        """Write the outcome's study, under the next free name if `path` is taken, and check what it gives."""
        if not isinstance(outcome.study, Study):
            raise InputError("a model in memory has no study file to extend. It is in explorer.outcome.study.model.")
        study = outcome.study.with_overrides({"title": f"{self.study.title.removesuffix(_SAVED)}{_SAVED}"})
        path = path.expanduser().resolve()
        path = path if path.suffix == ".toml" else path.with_name(f"{path.name}.toml")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path = _write_new(path, _NOTE + extending_text(study, path.parent))
        except OSError as error:
            raise InputError(f"{path} cannot be written ({error.strerror}). Choose another name or folder.") from None
        try:
            with collected_warnings(), located("nothing was saved"):
                if not _same(_valued(load_study(path)), outcome):
                    raise InputError("the study's files have changed since it was opened. Open it again.")
        except BaseException:
            path.unlink()
            raise
        return path


def _write_new(wanted: Path, text: str) -> Path:
    numbers, path = count(2), wanted
    while True:
        try:
            with path.open("x", encoding="utf-8") as file:
                file.write(text)
            return path
        except FileExistsError:
            path = wanted.with_stem(f"{wanted.stem}-{next(numbers)}")


def _same(found: tuple[Any, ...], outcome: Outcome) -> bool:
    pairs = [
        (pd.Series(found[0], dtype=float), pd.Series(outcome.figures, dtype=float)),
        (found[1], outcome.proportions),
    ]
    return all(a.shape == b.shape and np.allclose(a, b, rtol=1e-7, atol=1e-12) for a, b in pairs)


def _doubts(study: Study | Unsaved) -> list[str]:
    with collected_warnings() as doubts:
        for fit in study.fits.values():
            repeat_doubts(fit)
            warn_if_rejected(fit)
    return doubts


def _valued(study: Study | Unsaved) -> tuple[dict[str, float], pd.DataFrame, pd.DataFrame | None, list[str]]:
    model, contract, policies, basis = study.model, study.contract, study.policies, study.basis
    figures, reserves, notes, table = {}, None, [], None
    if contract is not None and basis is not None:
        quote = price(model, contract, policies, basis).premiums.iloc[0]
        name = "Net single premium" if contract.premium.frequency == "single" else "Net premium a year"
        figures = {name: quote["net_premium"], "Present value of benefits": quote["single_premium"]}
        if "net_premium_std_error" in quote:
            figures["Standard error of the premium"] = quote["net_premium_std_error"]
        if quote["premium"] != quote["net_premium"]:
            figures |= {"Premium charged": quote["premium"], "Reserve at issue": quote["reserve"]}
        if (terms := study.profit) is not None:
            try:
                tested = profit_test(model, contract, policies, basis, terms).summary.iloc[0]
                figures |= {"Premium in the profit test": tested["premium"], "Present value of profit": tested["npv"]}
            except InputError as error:
                notes.append(f"The profit test is not shown: {error}")
        try:
            table = reserve(model, contract, policies, basis).reserves
            reserves = by_time(table, "reserve", model.states)
        except InputError as error:
            notes.append(f"Reserves are not shown: {error}")
    if table is None or table["probability"].isna().any():
        table = project(model, policies, contract=contract, basis=basis).occupancy
    return figures, by_time(table, "probability", model.states).fillna(0), reserves, notes


def _policy(study: Study | Unsaved, row: int) -> tuple[dict[str, Any], list[str]]:
    """The columns of one new policy, and what its reader should know about it."""
    notes = []
    if study.policies is None:
        spans = [fit.age_range for fit in study.fits.values() if not fit.extend]
        youngest, oldest = max((a for a, _ in spans), default=0), min((b for _, b in spans), default=np.inf)
        age = int(max(np.ceil(youngest), min(_USUAL_AGE, oldest - _USUAL_YEARS)))
        policy = {**study.reference_life, "age": age}
        notes.append(f"This study lists no policies, so the base case is a life aged {age}.")
    else:
        (policy,) = study.policies.iloc[[row]].dropna(axis=1).to_dict("records")
    if time := policy.get("time"):
        policy |= {key: round(policy[key] - time, 11) for key in ("age", "age_2", "year") if key in policy}
        policy = {key: value for key, value in policy.items() if key not in ("time", "state", "premium", *DURATIONS)}
        notes.append("This policy is in force. It is quoted here as it stood at issue.")
    used = {"policy", "age", "age_2", "term", "year", "state", "sojourn", "premium", *study.model.variables}
    if (contract := study.contract) is not None and study.basis is not None:
        used |= make_plan(study.model, contract, study.basis).variables
        used |= policy_columns(study) if isinstance(study, Study) else set()
        used |= contract.premium.amount.variables if contract.premium.amount else set()
    else:
        policy.setdefault("term", _USUAL_YEARS)
        notes.append("This study has no contract, so it has no premium or reserves. The term is how far to project.")
    return {key: value for key, value in policy.items() if key in used}, notes
