"""A rate that a study fits for a chosen set of causes."""

import keyword
import re
from functools import partial
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ValidationInfo, WithJsonSchema, model_validator

from msmodel.errors import InputError, located
from msmodel.experience.causes import CauseCounts
from msmodel.model import Formula, Rate
from msmodel.model.moves import Move, move_name, parse_moves
from msmodel.model.rates import CLOCKS, Constant
from msmodel.study.cause_data import CausesSection
from msmodel.study.context import Context
from msmodel.study.data import Data
from msmodel.study.fits import FitEntry


def _causes(value: Any, info: ValidationInfo) -> Any:
    """A list of names, a parameter that holds one, or names with commas between them."""
    if isinstance(value, str):
        value = (info.context or {}).get(value, value)
    return value.split(",") if isinstance(value, str) else value


Causes = Annotated[
    tuple[str, ...],
    BeforeValidator(_causes),
    WithJsonSchema({"type": ["array", "string"], "items": {"type": "string"}}),
]


class CauseEntry(FitEntry):
    """The law is fitted to each of `causes`, or to each but `causes_except`, and the fits are added up.

    The data is that of `move`, if another move's. Where its causes are those of entry to the state, the chosen lives
    are pooled in one fit.
    """

    causes: Causes | None = None
    """The causes, or groups of causes, whose rates are added up."""
    causes_except: Causes | None = None
    """Or else the causes to leave out."""
    move: str | None = None
    """The move whose data by cause is used, if not this one's."""

    @model_validator(mode="after")
    def _check_causes(self) -> Self:
        if (self.causes is None) == (self.causes_except is None):
            raise InputError("give causes or causes_except, not both.")
        if self.move is not None and len(parse_moves(self.move)) > 1:
            raise InputError("move names one move.")
        return self

    def build(self, move: Move, context: Context, data: Data) -> Rate:
        move = parse_moves(self.move)[0] if self.move else move
        section, counts = _counts(move, context, data)
        names = self.causes_except if self.causes is None else self.causes
        chosen = counts.choose(names or (), complement=self.causes is None)
        if not chosen:
            return Constant(0)
        # Keyed by the law alone, so that every set with a cause in it shares that cause's fit, and its uncertainty.
        entry = self.resolved(context)
        law = repr(entry.model_copy(update=dict.fromkeys(["causes", "causes_except", "move"])))

        def fitted(causes: tuple[str, ...], name: str) -> Rate:
            with located(", ".join(causes)):
                return context.remember(
                    (law, move, section, causes), partial(entry.fit_to, counts.together(causes), name)
                )

        if counts.cause_of == "entry":
            return fitted(chosen, move_name(*move))
        labels = _formula_names(counts.choose(["all"]))
        parts = {labels[cause]: fitted((cause,), f"{move_name(*move)}: {labels[cause]}") for cause in chosen}
        return Formula(" + ".join(parts), parts)


def _counts(move: Move, context: Context, data: Data) -> tuple[CausesSection, CauseCounts]:
    sections = [each for each in data.sections if isinstance(each, CausesSection) and move in each.by_move(context)]
    if not sections:
        raise InputError(
            f'"{move_name(*move)}" has no data by cause. Give it a [[data]] section of kind = "causes", or name the '
            'move whose data to use, as in move = "healthy -> sick".'
        )
    section, counts = sections[0], sections[0].by_move(context)[move]
    if len(data.of_move(move)) > len(counts.together()):
        raise InputError(
            f'"{move_name(*move)}" has counts in {section.file} and in another [[data]] section. A fit by cause needs '
            "them all in one file."
        )
    return section, counts


def _formula_names(causes: tuple[str, ...]) -> dict[str, str]:
    """For each cause, a name of its own that a formula can hold."""
    names: dict[str, str] = {}
    for cause in causes:
        name = re.sub(r"[\W_]+", "_", cause).strip("_")
        if not name.isidentifier() or keyword.iskeyword(name) or name in CLOCKS:
            name = f"cause_{re.sub(r'[^a-z0-9_]', '', name)}"
        while name in names.values():
            name += "_"
        names[cause] = name
    return names
