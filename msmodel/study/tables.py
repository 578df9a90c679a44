"""A rate that a study takes from a table, and the improvement scale that it may apply."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, StrictBool, ValidationInfo, model_validator

from msmodel.errors import InputError, located
from msmodel.files import Source, read_rates
from msmodel.files.rates import AgeAt, read_scale
from msmodel.files.reading import KeyedBy
from msmodel.model import Rate
from msmodel.model.fields import NUMBER_OR_TEXT, Names, Number, Period, as_years
from msmodel.model.fractional import UniformExits, WithinYear, table_beneath
from msmodel.model.improvement import Improved
from msmodel.model.lattice import Interpolation
from msmodel.model.moves import Move
from msmodel.model.probability import probability_period
from msmodel.model.table import AgeBasis, Holds
from msmodel.study.context import Context


def _period_or_band(value: Any, info: ValidationInfo) -> float | str:
    return value if value == "band" else as_years(value, info.context)


class Layout(Source):
    """How a table is set out. Each key is one of `read_rates`."""

    keys: Names | None = None
    """The columns to look up by, if not all."""
    where: Mapping[str, str | int | float] | None = None
    """The rows to keep, as in { year = 2020 }. Those columns are then no keys."""
    across: str | None = None
    """The key whose values head the columns of a wide table, such as "sex", "year" or "time"."""
    headings: Mapping[str, str] | None = None
    """The column for each value of `across`, as in { male = "Males qx", female = "Females qx" }."""
    part: int | tuple[int, ...] | None = None
    """Which of an XTbML file's tables to use, from 1."""
    per: Number | None = None
    """What the values are divided by: 1000 for rates per thousand."""


class ImprovementSection(Layout):
    """Yearly falls in a probability: a scale in a `table`, or one `rate` for all."""

    table: str | None = None
    """The file of the scale, by age, calendar year or both."""
    rate: Number | None = None
    """One yearly fall for every age and year, such as 0.01."""
    base_year: Number
    """The calendar year that the unimproved probabilities are for. 2016.5 is the year from 1 July 2016."""
    part_years: StrictBool = False
    """Whether a part of a year earns that power of its factor. Otherwise rates change each 1 January."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.table is None) == (self.rate is None):
            raise InputError("give either a table, or one rate for all ages and years.")
        for key in sorted(self.model_fields_set & set(Layout.model_fields)) if self.table is None else ():
            raise InputError(f"{key} is for a table. Remove it.")
        return self

    @property
    def files(self) -> list[str]:
        return [] if self.table is None else [self.table]

    def applied(self, rate: Rate, context: Context) -> Rate:
        options = {name: getattr(self, name) for name in Layout.model_fields}
        with located("improvement"):
            scale: Rate | float = self.rate or 0.0
            if (file := self.table) is not None:
                scale = context.remember((file, options), lambda: read_scale(context.path(file), **options))
            return Improved(rate, scale, self.base_year, self.part_years)


class TableEntry(Layout):
    """A rate, or a plain look-up, from a file. docs/tables.md has a recipe for each source."""

    table: str
    """The file: CSV, text, Excel, Parquet or XTbML."""
    holds: Holds | None = None
    """What the numbers are: an "intensity" a year, a "probability", the "survivors", or a plain "value"."""
    period: Annotated[float | str, PlainValidator(_period_or_band), NUMBER_OR_TEXT] | None = None
    """The time that each probability is for, if not a year: a period, or "band" for the width of its row."""
    extend: bool | Names = False
    """Whether the edge rows hold beyond the table, or the keys along which they do."""
    age_basis: AgeBasis | None = None
    """Whether age 40 is age "last", "nearest" or "next" birthday. XTbML states its own."""
    age_at: AgeAt | None = None
    """The "moment" changes the rate when the age does. The "anniversary" gives one rate for each policy year."""
    unit: Period | None = None
    """What the table counts time or sojourn in, if not years, such as "1 month"."""
    counts_from: Literal[0, 1] | None = None
    """The number that the table gives to the first period of time or sojourn."""
    select_by: KeyedBy | None = None
    """Whether a select rate stands in the row of the life's "issue age" or its "attained age"."""
    ultimate_by: KeyedBy | None = None
    """The same for the ultimate rates."""
    interpolate: Interpolation | None = None
    """How values run between rows, "linear" or "geometric". Otherwise each row holds up to the next."""
    along: Names | None = None
    """The keys to interpolate along, if not every numeric one."""
    allow_rises: bool = False
    """Whether a rise in survivors counts as nobody leaving, and not as an error."""
    within_year: WithinYear = "constant force"
    """How a year's exits fall within it: at a "constant force", or "uniform"."""
    improvement: ImprovementSection | None = None
    """The scale by which its probabilities fall each calendar year."""

    @property
    def files(self) -> list[str]:
        return [self.table, *(self.improvement.files if self.improvement else ())]

    def build(self, move: Move | None, context: Context, data: Any) -> Rate:
        rate = context.remember(self, lambda: self._read(context))
        if move is not None and (table := table_beneath(rate)) is not None and table.holds == "value":
            raise InputError("plain values are no rate of a move. Name the table in [rates], and use it in a formula.")
        return rate

    def _read(self, context: Context) -> Rate:
        options = {name: value for name, value in self if name not in ("table", "within_year", "improvement")}
        rate = read_rates(context.path(self.table), **options)
        rate = self.improvement.applied(rate, context) if self.improvement else rate
        if self.within_year == "constant force":
            return rate
        if self.interpolate is not None and self.holds == "survivors":
            raise InputError("within_year and interpolate both say how survivors run between rows. Keep one.")
        if probability_period(rate) != 1 and self.holds != "survivors":
            raise InputError('within_year = "uniform" spreads annual probabilities, which this table does not hold.')
        return UniformExits(rate)
