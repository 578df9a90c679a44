"""What can be moved in a study, and the override that each setting stands for."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from math import isclose
from typing import TYPE_CHECKING, Any

from msmodel.graduation.laws import SETTINGS
from msmodel.model.fields import as_years, period_name
from msmodel.study import Study
from msmodel.study.overrides import by_move

if TYPE_CHECKING:
    from msmodel.report.explorer.unsaved import Unsaved

LAWS = ("constant", "GM(0,2)", "GM(0,3)", "GM(1,2)", "LGM(0,2)", "perks", "whittaker", "loglinear", "crude", "best")
_PANEL_LAWS = LAWS[:3]
_SETTINGS_OF_A_LAW = ("terms", *SETTINGS)
_DEFERRED = (0, "1 week", "2 weeks", "4 weeks", "8 weeks", "13 weeks", "6 months", "9 months", "1 year", "2 years")

POLICY, RATES, GRADUATION = "Policy and basis", "Scale of each rate", "Graduation law"
FROM_AGE = "Scale from age"


@dataclass(frozen=True)
class Control:
    """`options` maps values to their names. It holds the study's own value, `base`, exactly.

    `path` is the key of the study that a value goes to.
    """

    name: str
    group: str
    path: tuple[str, ...]
    options: dict[Any, str]
    base: Any


def controls_of(study: "Study | Unsaved", policy: Mapping[str, Any]) -> dict[str, Control]:
    """By name: "Age", "Term", "Interest", "Deferred period", "Scale of a -> b", "Law of a -> b" and the like."""
    laws = _of_laws(study) if isinstance(study, Study) else _of_fits(study)
    found = [*_of_policy(study, policy), *_of_contract(study), *_of_scales(study), *laws]
    return {control.name: control for control in found}


def overrides_of(study: Study, policy: Mapping[str, Any], chosen: Iterable[tuple[Control, Any]]) -> dict[str, Any]:
    """The overrides that put each control at its chosen value, in a study whose one policy this is."""
    document = by_move(study.document)
    overrides: dict[str, Any] = {}
    start, chosen = scaled_from(chosen)
    for control, value in chosen:
        path = control.path
        if control.group == GRADUATION:
            entry = _with_law(document[path[0]][path[1]], value, policy)
            # Under a dotted key the new entry replaces the old, whose settings belong to another law.
            overrides[f"{path[0]}.'{path[1]}'" if '"' in path[1] else f'{path[0]}."{path[1]}"'] = entry
            continue
        if control.group == RATES and start:
            path = ("scale_from_age", str(start), path[1])
            value = round(value * study.document.get(path[0], {}).get(path[1], {}).get(path[2], 1), 12)
        elif control.group == RATES:
            value = round(value * study.scale.get(path[1], 1), 12)
        elif path == ("basis", "interest") and study.basis and isinstance(curve := study.basis.interest, dict):
            value = {f"{term:.15g}": round(rate + value, 12) for term, rate in curve.items()}
        table = overrides
        for key in path[:-1]:
            table = table.setdefault(key, {})
        table[path[-1]] = value
    return overrides


def scaled_from(chosen: Iterable[tuple[Control, Any]]) -> tuple[int, list[tuple[Control, Any]]]:
    """The age from which the scales apply, or 0, and the other settings."""
    chosen = list(chosen)
    start = next((value for control, value in chosen if control.name == FROM_AGE), 0)
    return start, [each for each in chosen if each[0].name != FROM_AGE]


def _slider(name: str, path: tuple[str, ...], base: float, values: Iterable[float], style: str) -> Control:
    base = int(base) if base == int(base) else base
    stops = sorted({base, *(value for value in values if not isclose(value, base, abs_tol=1e-9))})
    group = RATES if path[0] == "scale" else POLICY
    return Control(name, group, path, {value: style.format(value) for value in stops}, base)


def _of_policy(study: "Study | Unsaved", policy: Mapping[str, Any]) -> Iterator[Control]:
    for key, name in (("age", "Age"), ("age_2", "Second life's age")):
        if key in policy:
            ages = range(max(min(16, int(policy[key]) - 10), 0), max(85, int(policy[key]) + 10) + 1)
            yield _slider(name, ("policies", key), policy[key], ages, "{:.4g}")
    contract = study.contract
    if "term" not in policy and contract and isinstance(contract.to_age, int | float):
        yield _slider("Term", ("contract", "to_age"), contract.to_age, range(25, 121), "to age {:.4g}")
    elif isinstance(term := policy.get("term", contract.term if contract else None), int | float):
        section = "policies" if "term" in policy else "contract"
        yield _slider("Term", (section, "term"), term, range(1, max(50, int(term) + 10) + 1), "{:.4g} yr")


def _of_contract(study: "Study | Unsaved") -> Iterator[Control]:
    if study.contract is None or study.basis is None:
        return
    path, interest = ("basis", "interest"), study.basis.interest
    if isinstance(interest, dict):
        yield _slider("Shift of the yield curve", path, 0, (step / 400 for step in range(-20, 21)), "{:+.2%}")
    else:
        rates = (step / 400 for step in range(-4, max(40, int(400 * interest) + 12) + 1))
        yield _slider("Interest", path, interest, rates, "{:.2%}")
    annuities = {name: each for name, each in study.contract.benefits.items() if each.while_in}
    for name, benefit in annuities.items():
        if not isinstance(benefit.deferred, int | float):  # It is each policy's own.
            continue
        others = [each for each in _DEFERRED if not isclose(as_years(each), benefit.deferred)]
        periods = {each: as_years(each) for each in (*others, benefit.deferred)}
        options = {
            each: period_name(periods[each]) if each else "none" for each in sorted(periods, key=periods.__getitem__)
        }
        label = "Deferred period" + (f" of {name}" if len(annuities) > 1 else "")
        yield Control(label, POLICY, ("contract", "benefits", name, "deferred"), options, benefit.deferred)


def _of_scales(study: "Study | Unsaved") -> Iterator[Control]:
    ages = {0: "all ages"} | {age: str(age) for age in range(16, 101)}
    yield Control(FROM_AGE, RATES, ("scale_from_age", "from age"), ages, 0)
    for move in study.model.rates:
        yield _slider(f"Scale of {move}", ("scale", move), 1, (step / 20 for step in range(61)), "{:.0%}")


def _of_fits(study: "Unsaved") -> Iterator[Control]:
    for name, fit in study.fits.items():
        if not fit.joint:  # A panel's cells are imputed from its own fit.
            options = {law: law for law in (LAWS if fit.law in LAWS else (fit.law, *LAWS))}
            options[fit.law] += f" of {fit.terms}" if fit.terms else ""
            yield Control(f"Law of {name}", GRADUATION, ("fits", name), options, fit.law)


def _of_laws(study: Study) -> Iterator[Control]:
    document = by_move(study.document)
    panel = any(section.kind == "panel" for section in study.data.sections)
    laws = _PANEL_LAWS if panel and study.experience.empty else LAWS
    for section in ("transitions", "rates"):
        for name, entry in document.get(section, {}).items():
            if isinstance(entry, dict) and "fit" in entry and (section != "rates" or name in study.rates_in_use):
                own = entry["fit"]
                options = {law: law for law in (laws if own in laws else (own, *laws))}
                options[own] += f" of {entry['terms']}" if "terms" in entry else ""
                yield Control(f"Law of {name}", GRADUATION, (section, name), options, own)


def _with_law(entry: dict[str, Any], law: str, policy: Mapping[str, Any]) -> dict[str, Any]:
    """The groups that a GLM told apart by its terms are fitted apart, so that the sexes, say, are not pooled."""
    changed = {key: value for key, value in entry.items() if key not in _SETTINGS_OF_A_LAW} | {"fit": law}
    named = "".join(each if each.isalnum() or each == "_" else " " for each in entry.get("terms", "")).split()
    if groups := [name for name in named if name in policy and name not in ("age", "time", "sojourn", "year")]:
        by = entry.get("by", [])
        changed["by"] = list(dict.fromkeys([*([by] if isinstance(by, str) else by), *groups]))
    return changed
