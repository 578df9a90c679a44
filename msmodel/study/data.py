"""The `[[data]]` sections of a study, and the events and exposure that they give."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Annotated, Any, Literal, Protocol, Union, runtime_checkable

import pandas as pd
from pydantic import PlainValidator, ValidationInfo

from msmodel.errors import InputError, suggest
from msmodel.experience import read_counts
from msmodel.experience.counts import COLUMNS
from msmodel.experience.quality import Quality
from msmodel.model.fields import DAYS_IN_YEAR
from msmodel.model.moves import Move
from msmodel.study.cause_data import CausesSection
from msmodel.study.context import Context, FileSource
from msmodel.study.observations import OBSERVED
from msmodel.study.records import Claims, ClaimsSection, HistoriesSection

_HALF_A_DAY = 0.5 / DAYS_IN_YEAR


@runtime_checkable
class Counted(Protocol):
    """A section that gives events and exposure. The others are read by the generator step."""

    def counts(self, context: Context) -> pd.DataFrame: ...


class CountsSection(FileSource):
    kind: Literal["counts"]

    def counts(self, context: Context) -> pd.DataFrame:
        return read_counts(context.path(self.file), context.states, context.moves, **self.settings)


KINDS: dict[str, type[FileSource]] = {
    "counts": CountsSection,
    "histories": HistoriesSection,
    "claims": ClaimsSection,
    "causes": CausesSection,
    **OBSERVED,
}


def _section(value: Any, info: ValidationInfo) -> FileSource:
    if not isinstance(value, Mapping):
        raise InputError("each entry is a table that starts with the line [[data]].")
    if "kind" not in value:
        raise InputError(f"kind is missing. Choose from: {', '.join(KINDS)}.")
    if str(value["kind"]) not in KINDS:
        raise InputError(f'kind "{value["kind"]}" is not known. {suggest(value["kind"], KINDS)}')
    return KINDS[value["kind"]].parse(value, info.context)


DataSection = Annotated[Any, PlainValidator(_section, json_schema_input_type=Union[*KINDS.values()])]


class Data:
    """All the data of a study, read on first use."""

    def __init__(self, sections: tuple[DataSection, ...], context: Context) -> None:
        self.sections, self._context = sections, context
        self._records = [each for each in sections if isinstance(each, HistoriesSection | ClaimsSection)]

    @property
    def files(self) -> list[str]:
        return [file for section in self.sections for file in getattr(section, "files", [section.file])]

    @cached_property
    def experience(self) -> pd.DataFrame:
        return self.split({})

    def split(self, bands: Mapping[str, Any]) -> pd.DataFrame:
        """Events and exposure, with individual records split by `bands` as well as their section's own."""
        frames = []
        for section in self.sections:
            if bands and section in self._records:
                frames.append(self._context.remember((section, bands), partial(section.counts, self._context, bands)))
            elif isinstance(section, Counted):
                frames.append(self._context.remember(section, partial(section.counts, self._context)))
        frames = [frame for frame in frames if len(frame)]
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=list(COLUMNS))

    def of_move(self, move: Move, bands: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """What a law for this move is fitted to, or a table compared with."""
        table = self.split(bands) if bands else self.experience
        rows = table[(table["from"] == move[0]) & (table["to"] == move[1])]
        if rows.empty:
            raise InputError(
                "there is no data to fit it to. Add its rows to a [[data]] file, or give the rate another way."
            )
        # Stays of no length can be alone in their cell. A rate needs some exposure, and they lasted under a day.
        unexposed = (rows["exposure"] == 0) & (rows["events"] > 0)
        return rows.assign(exposure=rows["exposure"].mask(unexposed, rows["events"] * _HALF_A_DAY)).dropna(
            axis=1, how="all"
        )

    @cached_property
    def stays(self) -> pd.DataFrame | None:
        """The clean stays of all histories, as in `Histories.stays`. An empty `to` is censored."""
        found = [each.stays for section in self._records if (each := section.histories(self._context)) is not None]
        return pd.concat(found, ignore_index=True) if found else None

    @property
    def quality(self) -> list[Quality]:
        """The checks made on each file of individual records."""
        return [each for section in self._records for each in section.quality(self._context)]

    @property
    def claims(self) -> list[Claims]:
        return [each.claims(self._context) for each in self._records if isinstance(each, ClaimsSection)]
