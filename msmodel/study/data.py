"""The `[[data]]` sections of a study, and the events and exposure that they give."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Annotated, Any, Literal, Protocol, Union, runtime_checkable

import pandas as pd
from pydantic import PlainValidator, ValidationInfo, field_validator

from msmodel.errors import InputError, suggest
from msmodel.experience import read_counts
from msmodel.experience.cells import least_exposure
from msmodel.experience.counts import COLUMNS
from msmodel.experience.quality import Quality
from msmodel.experience.states import as_moves
from msmodel.model.fields import Names, Number
from msmodel.model.moves import Move
from msmodel.study.cause_data import CausesSection
from msmodel.study.context import Context, FileSource
from msmodel.study.observed import OBSERVED
from msmodel.study.records import Claims, ClaimsSection, HistoriesSection, Window


@runtime_checkable
class Counted(Protocol):
    """A section that gives events and exposure. The others are read by the generator step."""

    def counts(self, context: Context) -> pd.DataFrame: ...


class CountsSection(FileSource):
    kind: Literal["counts"]
    """Events and central exposure by age."""
    move: str | None = None
    """The move that is counted, for a file with no from and to. By default, the study's only move."""
    exposure: FileSource | str | None = None
    """A second file that holds the exposure. It is read with the first one's settings, unless it has its own."""
    across: Mapping[str, Names] | None = None
    """With exposure, a covariate whose levels are columns of both files, as in { sex = ["Female", "Male"] }."""
    labels: Mapping[str, str] | None = None
    """The state for each of the file's codes."""
    covariates: Names | None = None
    """The other columns to keep. By default, all."""
    ages: tuple[Number, Number] | None = None
    """The two ages between which rows are kept."""
    window: Window | None = None
    """The two years between which rows are kept, by their column year: [2015, 2020] is five years."""
    open_band: Number | None = None
    """The mean age of the exposure in a band such as 85+, at which it is fitted."""

    @field_validator("exposure", mode="plain", json_schema_input_type=FileSource | str | None)
    @classmethod
    def _second_file(cls, value: Any) -> FileSource:
        return FileSource.parse({"file": value} if isinstance(value, str) else value)

    @property
    def files(self) -> list[str]:
        return [each.file for each in (self, self.exposure) if isinstance(each, FileSource)]

    def counts(self, context: Context) -> pd.DataFrame:
        options = {name: getattr(self, name) for name in CountsSection.model_fields if name not in ("kind", "file")}
        if isinstance(second := self.exposure, FileSource):
            options["exposure"] = {"file": context.path(second.file), **second.settings}
        return read_counts(context.path(self.file), context.states, context.moves, **options)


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

    def of_move(self, move: str | Move, bands: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """What a law for this move is fitted to, or a table compared with. `move` is written "a -> b"."""
        move, *others = as_moves([move])
        if others:
            raise InputError('name one move, as in "healthy -> dead".')
        table = self.split(bands) if bands else self.experience
        rows = table[(table["from"] == move[0]) & (table["to"] == move[1])]
        if rows.empty:
            raise InputError(
                "there is no data to fit it to. Add its rows to a [[data]] file, or give the rate another way."
            )
        rows = rows.assign(exposure=least_exposure(rows)).drop(columns="least_exposure", errors="ignore")
        return rows.dropna(axis=1, how="all")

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
