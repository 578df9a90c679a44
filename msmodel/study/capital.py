"""The `[capital]` section of a study, and the file of rules that it names. The method is in the capital notebook."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import StrictInt, model_validator

from msmodel import bundled
from msmodel.errors import InputError, located, suggest
from msmodel.model import Contract, Model
from msmodel.model.description import Description
from msmodel.model.fields import Names, Number
from msmodel.model.moves import select_moves
from msmodel.risk.uncertainty import check_run
from msmodel.study.context import Context
from msmodel.study.document import read_toml

_SHOCKS = "mortality longevity inception_first_year inception recovery expense expense_inflation revision"
_OTHERS = "lapse_up lapse_down lapse_down_most mass_lapse correlations cost_of_capital taper taper_floor"
_OWN = {"life": "catastrophe", "health": "recovery_threshold persistency catastrophe_correlation"}
_FACTORS = ("mortality", "inception_first_year", "inception", "expense", "revision", "lapse_up", "persistency")


class Figure(Description):
    """One figure of the rules, where it stands, and where it was `seen`."""

    value: float | tuple[tuple[float, ...], ...]
    source: str
    seen: str


class CapitalRules(Description):
    """A regime's figures for `both` modules, and those for each."""

    title: str
    both: Mapping[str, Figure] = {}
    life: Mapping[str, Figure] = {}
    health: Mapping[str, Figure] = {}

    def of(self, module: str) -> dict[str, Figure]:
        figures, wanted = {**self.both, **getattr(self, module)}, f"{_SHOCKS} {_OTHERS} {_OWN[module]}".split()
        for name in sorted(figures.keys() - wanted):
            raise InputError(f'unknown figure "{name}". {suggest(name, wanted)}')
        for name in wanted:
            if name not in figures:
                raise InputError(f'"{name}" is missing. Add it under [both] or [{module}].')
            value, (low, high) = figures[name].value, (1, 10) if name in _FACTORS else (0, 1)
            if name == "correlations":
                matrix = np.array(value) if isinstance(value, tuple) and {*map(len, value)} == {7} else np.eye(1)
                if len(matrix) != 7 or (matrix != matrix.T).any() or (np.diag(matrix) != 1).any():
                    raise InputError("correlations should be a symmetric matrix of 7 rows, with 1 on its diagonal.")
                if np.linalg.eigvalsh(matrix)[0] < -1e-9:
                    raise InputError("no risks can have these correlations: the matrix has a negative eigenvalue.")
            elif isinstance(value, tuple) or not low <= value <= high:
                raise InputError(f"{name} should lie between {low} and {high}. A rise of 15% is a factor of 1.15.")
        return {name: figures[name] for name in wanted}


class CapitalSection(Description):
    module: Literal["health", "life"]
    """The standard formula's module: health similar to life (SLT), or life."""
    deaths: Names = ()
    """The moves that take the mortality, longevity and catastrophe shocks."""
    inceptions: Names = ()
    """The moves to a worse state of health."""
    recoveries: Names = ()
    """The moves to a better state of health."""
    lapses: Names = ()
    """The moves by which a policyholder gives up the policy."""
    revised: Names = ()
    """The annuities that could be revised upwards. Their claims in payment take the revision shock."""
    rules: str = "eu_2016"
    """The rules: "eu_2016", "uk", "eu_2027", or a TOML file like theirs."""
    shocks_on: Literal["intensity", "monthly probability", "annual probability"] = "intensity"
    """What the rules' factors multiply. Their thresholds and caps apply only to probabilities."""
    catastrophe: Number | None = None
    """For the health module, a catastrophe charge that was worked out elsewhere."""
    simulations: StrictInt | None = None
    """Scenarios for the simulated quantile. By default 1,000 for a small book, and else the risk step's."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.catastrophe is not None and (self.module == "life" or self.catastrophe < 0):
            raise InputError(
                "catastrophe is a charge of 0 or more, for the health module. The life module finds its own."
            )
        check_run(self.simulations or 2, 1)
        return self

    def moves(self, model: Model) -> dict[str, list[str]]:
        """The names of the moves of each kind."""
        names, kinds = list(model.rates), dict[str, list[str]]()
        for kind in ("deaths", "inceptions", "recoveries", "lapses"):
            with located(kind):
                chosen = [names[k] for k in select_moves(getattr(self, kind), model.states, model.moves)]
            for other, move in ((other, move) for other in kinds for move in chosen if move in kinds[other]):
                raise InputError(f'"{move}" is among both the {other} and the {kind}. Give each move one kind.')
            kinds[kind] = chosen
        return kinds

    def check(self, model: Model, contract: Contract | None, context: Context) -> None:
        if contract is None:
            raise InputError("there is no contract to value. Add [contract], or remove this section.")
        self.moves(model)
        annuities = [name for name, benefit in contract.benefits.items() if benefit.while_in]
        for name in sorted(set(self.revised) - set(annuities)):
            raise InputError(f'revised: "{name}" names no while_in benefit. {suggest(name, annuities)}')
        self.read_rules(context)

    def files(self, context: Context) -> list[Path]:
        return [context.path(self.rules)] if self.rules.casefold().endswith(".toml") else []

    def read_rules(self, context: Context) -> CapitalRules:
        known = {path.stem: path for path in sorted(bundled.root().glob("data/rules/*.toml"))}
        path = next(iter(self.files(context)), known.get(self.rules.casefold()))
        if path is None or not path.is_file():
            raise InputError(
                f'rules: "{self.rules}" is no TOML file and no bundled rules. {suggest(self.rules, known)}'
            )
        document = context.remember(str(path), lambda: read_toml(path))
        with located(path.name):
            rules = CapitalRules.parse(document)
            rules.of(self.module)
        return rules
