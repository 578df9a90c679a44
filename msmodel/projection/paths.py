"""Annual probabilities from intensities: by each path through the states, and after a survival period."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodel.errors import InputError
from msmodel.model import Basis, Contract, Formula, Model, Rate
from msmodel.model.fields import as_years
from msmodel.model.moves import MAX_STATES, move_name, select_moves
from msmodel.model.plan import Plan, make_plan
from msmodel.model.policies import as_frame
from msmodel.model.rates import Floats
from msmodel.projection.occupancy import project
from msmodel.projection.portfolio import present_values

Path = tuple[str, ...]
_ELSEWHERE = "elsewhere"


def path_probabilities(
    model: Model, ages: ArrayLike, years: float | str = 1, *, moves: int = 3, held: float | str = 0, **other: Any
) -> pd.DataFrame:
    """The probability of each path of at most `moves` moves within `years`, from each state at each of `ages`.

    A path of no moves is staying put. With `held`, a path counts only if its last move comes at least that long before
    the end. `other` gives any further variables of the `model`. Returns the columns age, from, to, moves, path and
    probability.

    >>> model = Model({"well -> ill": 0.1, "ill -> dead": 0.5})
    >>> path_probabilities(model, [40]).set_index("path").probability.round(4).to_dict()
    {'well': 0.9048, 'well -> ill': 0.0746, 'well -> ill -> dead': 0.0206, 'ill': 0.6065, 'ill -> dead': 0.3935}
    """
    years, held, lives = as_years(years), as_years(held), _lives(ages, other)
    if not held < years:
        raise InputError(f"held ({held:g}) must be shorter than years ({years:g}).")
    if not isinstance(moves, int | np.integer) or moves < 1:
        raise InputError(f"moves should be a whole number, 1 or more, not {moves!r:.20}.")
    tables = []
    for start in dict.fromkeys(source for source, _ in model.moves):
        paths = _paths(model, start, moves)
        tree = _tree(model, paths, other.get("time", 0) + years - held if held else None)
        try:
            reached = _occupancy_at_end(tree, lives, years)
        except InputError:
            project(model, lives.assign(state=start), years)  # The same fault, under the user's names for the moves.
            raise
        about = pd.DataFrame([(start, path[-1], len(path) - 1, " -> ".join(path)) for path in paths])
        table = lives[["age"]].merge(about.set_axis(["from", "to", "moves", "path"], axis=1), how="cross")
        tables.append(table.assign(probability=reached[:, :-1].ravel()))
    return pd.concat(tables).sort_values("age", kind="stable", ignore_index=True)


def claim_probabilities(
    model: Model,
    move: str,
    ages: ArrayLike,
    survival: float | str,
    years: float | str = 1,
    *,
    unless: Sequence[str] | None = None,
    **other: Any,
) -> pd.Series:
    """The probability of making `move` within `years` and then outliving a `survival` period, from each of `ages`.

    The period may run past the end of the year. As for a benefit, only entry to a state in `unless` (by default, dead)
    forfeits the claim. Where a life can make the move again, this is the expected number of claims. `other` gives any
    further variables of the `model`. Returns a series by age.

    >>> model = Model({"well -> ill": 0.1, "ill -> dead": 0.5})
    >>> claim_probabilities(model, "well -> ill", [40], "28 days").round(4).tolist()
    [0.0916]
    """
    years, survival = as_years(years), as_years(survival)
    sources = {model.moves[each][0] for each in select_moves([move], model.states, model.moves)}
    if len(sources) > 1:
        raise InputError(f'"{move}" leaves several states. Name a move from one.')
    lives = _lives(ages, other).assign(state=sources.pop())
    end = other.get("time", 0) + years
    claim = {"on": move, "amount": f"time < {end!r}", "survival": survival, "unless": unless}
    contract = Contract(term=end + survival, benefits={"claim": claim})
    whole = make_plan(model, contract, Basis(interest=0))
    plan = Plan(model, tuple(stream for stream in whole.streams if stream.benefit), whole.basis)
    book = plan.read(as_frame(lives), contract)
    values = plan.scales(book) * present_values(plan, book)
    return pd.Series(values.sum(axis=1), pd.Index(lives["age"]), name="probability")


def _lives(ages: ArrayLike, other: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame({**other, "age": np.atleast_1d(ages)})


def _paths(model: Model, start: str, moves: int) -> list[Path]:
    paths: list[Path] = [(start,)]
    for path in paths:
        if len(path) <= moves:
            paths += [(*path, target) for source, target in model.moves if source == path[-1]]
        if len(paths) >= MAX_STATES:
            raise InputError(
                f'"{start}" starts {MAX_STATES} or more paths of up to {moves} moves. Ask for fewer moves.'
            )
    return paths


def _tree(model: Model, paths: list[Path], last_move: float | None) -> Model:
    """A model whose states are the paths so far. A move too many, or after the time `last_move`, leads elsewhere."""
    names = {path: f"path {number}" for number, path in enumerate(paths)}
    rates: dict[str, Rate] = {}
    for path, name in names.items():
        exits = {target: model.rates[move_name(source, target)] for source, target in model.moves if source == path[-1]}
        onward = {names[longer]: rate for to, rate in exits.items() if (longer := (*path, to)) in names}
        for target, rate in onward.items():
            rates[move_name(name, target)] = rate if last_move is None else _total([rate], f"time < {last_move!r}")
        if exits and not (onward and last_move is None):
            rates[move_name(name, _ELSEWHERE)] = _total(
                list(exits.values()), f"time >= {last_move!r}" if onward else "1"
            )
    return Model(rates, [*names.values(), _ELSEWHERE])


def _total(rates: list[Rate], when: str) -> Rate:
    named = {f"r{number}": rate for number, rate in enumerate(rates)}
    return Formula(f"({' + '.join(named)}) * ({when})", named)


def _occupancy_at_end(model: Model, lives: pd.DataFrame, years: float) -> Floats:
    """[life, state]."""
    table = project(model, lives, years, step=150, listed=True).occupancy
    return table.groupby("policy").tail(len(model.states))["probability"].to_numpy().reshape(len(lives), -1)
