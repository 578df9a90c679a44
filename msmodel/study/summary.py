"""A study's rates as a table, and what was understood of it in words."""

from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, warn
from msmodel.model import Formula, Model
from msmodel.model.fields import describe_term
from msmodel.model.policies import as_frame, read_book
from msmodel.model.rates import CLOCKS, DURATIONS, as_points
from msmodel.study.assumptions import Assumptions
from msmodel.study.curves import describe_curves
from msmodel.study.profit import describe_profit
from msmodel.study.review import describe_tables

_MOST_LIVES = 24
_USUAL_AGES = (20, 100)


def _covariates(model: Model) -> list[str]:
    return sorted(model.variables - {"age", "time", "issue_age", *DURATIONS})


def kinds_of_life(study: Assumptions) -> list[dict[str, Any]]:
    """The distinct values of the model's other variables: among the policies, or else in the data."""
    names = _covariates(study.model)
    fresh = {name: 0.0 for name in DURATIONS[1:] if name in study.model.variables}  # each of joint lives' sojourns
    if not names:
        return [fresh]
    for source in (study.policies, study.experience, study.observations.lives):
        if source is not None and len(source):
            if "term" in names and "term" not in source and study.contract and isinstance(study.contract.term, float):
                source = source.assign(term=study.contract.term)
            if "age_2" in source:
                source = source.assign(age_gap=source["age_2"] - source["age"])
            if set(names) <= set(source.columns):
                lives = source[names].dropna().drop_duplicates().head(_MOST_LIVES + 1)
                return lives.assign(**fresh).to_dict("records")
    raise InputError(f"the rates depend on {', '.join(names)}, which are not all parameters or columns of [policies].")


def _ages(study: Assumptions) -> np.ndarray:
    ends = []
    if len(data := study.experience):
        ends += [data["age"].min(), (data["age"] + data["width"]).max()]
    ends += [age for fit in study.fits.values() for age in fit.age_range]
    if study.policies is not None:
        ends += [study.policies["age"].min(), study.policies["age"].max()]
        if study.contract is not None:
            book = read_book(as_frame(study.policies), study.states, (), study.contract)
            ends.append((book.issue_age + book.end).max())
    if len(set(ends)) < 2:
        ends += _USUAL_AGES
    return np.arange(int(np.floor(min(ends))), int(np.ceil(round(max(ends), 9))) + 1)


def rate_table(study: Assumptions) -> pd.DataFrame:
    model, ages, lives = study.model, _ages(study), kinds_of_life(study)
    if len(lives) > _MOST_LIVES:
        warn(f"The table of rates shows the first {_MOST_LIVES} combinations of {', '.join(_covariates(model))} only.")
    clocks = {clock: 0.0 for clock in CLOCKS[1:3] if clock in model.variables}
    frames = []
    for life in lives[:_MOST_LIVES]:
        for name, (source, target) in zip(model.rates, model.moves, strict=True):
            rates = _where_defined(model, name, ages, {**clocks, **life})
            frames.append(pd.DataFrame({"from": source, "to": target, "age": ages, "rate": rates, **clocks, **life}))
    return pd.concat(frames, ignore_index=True).dropna(subset="rate").reset_index(drop=True)


def check_rates(study: Assumptions) -> None:
    """With no policies to value, try each formula over the ages that the table of rates would show."""
    ages = _ages(study)
    at = as_points({"time": 0, "sojourn": 0, **kinds_of_life(study)[0], "age": ages, "issue_age": ages})
    for move, rate in study.model.rates.items():
        if isinstance(rate, Formula) and not rate.parts():
            study.model.intensity(move, at)


def _where_defined(model: Model, move: str, ages: np.ndarray, other: dict[str, Any]) -> np.ndarray:
    """Intensities, with NaN at ages that the move's table or fit does not reach. Valuations refuse those ages."""
    try:
        return np.broadcast_to(model.intensity(move, as_points({**other, "age": ages, "issue_age": ages})), ages.shape)
    except InputError:
        if len(ages) == 1:
            return np.full(1, np.nan)
        return np.concatenate([_where_defined(model, move, half, other) for half in np.array_split(ages, 2)])


def describe(study: Assumptions) -> list[tuple[str, str]]:
    lines = [("States", ", ".join(study.states))]
    lines += [(f"Data ({section.kind})", section.file) for section in study.data.sections]
    lines += [
        (f"Parameter {name}", ", ".join(value) if isinstance(value, tuple) else str(value))
        for name, value in study.parameters.items()
    ]
    lines += [(f"Rate {name}", rate.describe()) for name, rate in study.rates_in_use.items()]
    lines += [(move, rate.describe()) for move, rate in study.model.rates.items()]
    lines += describe_tables([*study.rates_in_use.values(), *study.model.rates.values()])
    if (contract := study.contract) is not None:
        term = f"{contract.term:g} years" if isinstance(contract.term, float) else contract.term or "each policy's own"
        lines.append(
            ("Term", term if contract.to_age is None else "to age " + describe_term(contract.to_age, "{:g}".format))
        )
        lines.append(("Premium", "; ".join(reversed(contract.premium.describe()))))
        lines += [(f"Benefit {name}", "; ".join(reversed(each.describe()))) for name, each in contract.benefits.items()]
    if study.basis is not None:
        lines.append(("Basis", study.basis.describe()))
    lines += describe_profit(study)
    lines += describe_curves(study.document, study._context)
    if (policies := study.policies) is not None:
        youngest, oldest = policies["age"].min(), policies["age"].max()
        ages = f"{youngest:.4g}" if youngest == oldest else f"{youngest:.4g} to {oldest:.4g}"
        lines.append(("Policies", f"{len(policies):,}, aged {ages}, with the columns {', '.join(policies.columns)}"))
    if study.sections.sensitivities:
        lines.append(("Sensitivities", "; ".join(study.sections.sensitivities)))
    if study.risk.model_fields_set:
        lines.append(("Risk", study.risk.describe()))
    if study.sections.comparisons:
        lines.append(("Comparisons", "; ".join(study.sections.comparisons)))
    return lines
