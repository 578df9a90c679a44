"""How a result of this package or of `generator` shows itself."""

from html import escape

import pandas as pd


class Displayed:
    """A result that is shown as its sentence, then its main table."""

    def describe(self) -> str:
        raise NotImplementedError

    def _shown(self) -> pd.DataFrame:
        raise NotImplementedError

    def __repr__(self) -> str:
        table = self._shown()
        return self.describe() + ("" if table.empty else f"\n{table.to_string(index=False, max_rows=40)}")

    def _repr_html_(self) -> str:
        table = self._shown().rename(columns=lambda name: str(name).replace("_", " "))
        shown = table.to_html(index=False, max_rows=40, border=0, na_rep="", float_format=_figure)
        return f"<p>{escape(self.describe())}</p>{'' if table.empty else shown}"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:,.5g}"
