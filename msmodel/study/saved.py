"""A rate that a study takes from the fits that another study saved."""

from typing import Any

from msmodel.errors import InputError, suggest
from msmodel.graduation import Fit, load_fits
from msmodel.graduation.fitting import repeat_doubts
from msmodel.model import Rate
from msmodel.model.description import Description
from msmodel.model.moves import Move, move_name
from msmodel.study.context import Context


def _key(name: str) -> str:
    return "".join(name.split()).casefold()


class SavedEntry(Description):
    saved: str
    """The file of saved fits, such as the fits.json of a report."""
    name: str | None = None
    """The fit to use, if not the move's own."""
    extend: bool | None = None
    """Replaces the saved setting, which allows use outside the range of the data."""

    @property
    def files(self) -> list[str]:
        return [self.saved]

    def build(self, move: Move | None, context: Context, data: Any) -> Rate:
        path = context.path(self.saved)
        fits = context.remember(("saved", path), lambda: load_fits(path))
        if (wanted := self.name or (move and move_name(*move))) is None:
            raise InputError(f'say which fit of {self.saved} to use, as in name = "{next(iter(fits), "a -> b")}".')
        found = wanted if wanted in fits else next((name for name in fits if _key(name) == _key(wanted)), None)
        if found is None:
            hint = suggest(wanted, fits)
            if parts := [name for name in fits if _key(name).startswith(f"{_key(wanted)}:")]:
                hint = f'It has its parts, such as "{parts[0]}": name each in [rates], and join them in a formula.'
            raise InputError(f'{self.saved} has no fit of "{wanted}". {hint} Add name = "..." to use another.')
        fit = fits[found]
        extend = fit.extend if self.extend is None else self.extend

        def reopened() -> Fit:
            repeat_doubts(fit)
            return Fit(fit.name, fit.specification, fit.groups, extend, fit.joint)

        # Moves that name one fit share it, and so share its draws.
        return context.remember(("saved", path, found, extend), reopened)
