"""A study being drawn: its document, in which amounts and second choices are marked, and its files."""

import random
import re
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import tomli_w

import msmodel as ms

MONEY_COLUMNS = ("premium", "fund", "asset_share")


@dataclass(eq=False)
class Varied:
    """A value, and another that must give some other result."""

    value: object
    other: object


@dataclass
class Money:
    """An amount, which may be multiplied by a formula."""

    size: float
    times: str = ""


@dataclass
class Sheet:
    """A table, and how it is saved."""

    rows: pd.DataFrame
    columns: dict | None = None
    separator: str = ","
    decimal: str = "."
    encoding: str = "utf-8"
    missing: str = ""

    def write(self, path, rename, money):
        rows = self.rows.assign(**{name: self.rows[name] * money for name in MONEY_COLUMNS if name in self.rows})
        rows = rows.map(lambda cell: rename(cell) if isinstance(cell, str) else cell).rename(columns=self.columns or {})
        if path.suffix == ".xlsx":
            with pd.ExcelWriter(path, engine="xlsxwriter") as book:
                pd.DataFrame({"note": ["made up"]}).to_excel(book, sheet_name="Notes", index=False)
                rows.to_excel(book, sheet_name="Rows", index=False)
        else:
            options = {"sep": self.separator, "decimal": self.decimal, "encoding": self.encoding}
            rows.to_csv(path, index=False, na_rep=self.missing, **options)


def plain(value, changed=None, money=1.0):
    """Part of a document without its marks. The `changed` mark takes its second choice."""
    if isinstance(value, Varied):
        return plain(value.other if value is changed else value.value, changed, money)
    if isinstance(value, Money):
        return f"{value.size * money!r} * {value.times}" if value.times else value.size * money
    if isinstance(value, dict):
        return {key: plain(each, changed, money) for key, each in value.items()}
    return [plain(each, changed, money) for each in value] if isinstance(value, list) else value


def marks(value, path=()):
    """Each `Varied` with its place."""
    if isinstance(value, Varied):
        yield path, value
    elif isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from marks(each, (*path, key))


def renamed(value, rename):
    if isinstance(value, dict):
        return {rename(key): renamed(each, rename) for key, each in value.items()}
    if isinstance(value, list):
        return [renamed(each, rename) for each in value]
    return rename(value) if isinstance(value, str) else value


def renamer(names):
    return lambda text: re.sub(r"\w+", lambda word: names.get(word[0], word[0]), text)


class Draft:
    """Strategies add to `document`, `files` and the `columns` that policies need, and note `traits` for each other."""

    def __init__(self, seed):
        self.seed, self.random = seed, random.Random(seed)
        self.document, self.files, self.columns, self.traits = {}, {}, {}, set()

    def chance(self, probability):
        return self.random.random() < probability

    def pick(self, *options):
        return self.random.choice(options)

    def weighted(self, **weights):
        return self.random.choices(list(weights), list(weights.values()))[0]

    def uniform(self, low, high):
        return float(f"{self.random.uniform(low, high):.3g}")

    def vary(self, *options):
        return Varied(*self.random.sample(options, 2))

    def number(self, low, high):
        middle = (low + high) / 2
        return self.vary(self.uniform(low, middle - (high - low) / 10), self.uniform(middle + (high - low) / 10, high))

    def money(self, low, high, times=""):
        size = self.number(low, high)
        return Varied(Money(size.value, times), Money(size.other, times))

    def some(self, probability, **options):
        """Each of the keys, with this probability."""
        return {key: value for key, value in options.items() if self.chance(probability)}

    def parameter(self, value):
        """The name of a new parameter that holds `value`."""
        parameters = self.document.setdefault("parameters", {})
        parameters[name := f"p{len(parameters) + 1}"] = value
        return name

    def column(self, name, *values):
        """The name of a column of the policies, which takes these values in turn."""
        self.columns.setdefault(name, values)
        return name

    def file(self, rows, key="file", awkward=0.25):
        """The keys that name a new file. Some files are saved in ways that need settings."""
        name, sheet, settings = f"f{len(self.files) + 1}.csv", Sheet(rows), {}
        way = self.weighted(columns=2, european=2, encoding=1, sheet=0.5, missing=1) if self.chance(awkward) else ""
        numbers = rows.select_dtypes("number").columns.intersection(["age", "rate", "factor", "short", "events"])
        if way == "columns" and len(numbers):
            sheet.columns = {numbers[0]: "Their name"}
            settings = {"columns": {numbers[0]: Varied("Their name", "Another")}}
        elif way == "european":
            sheet.separator, sheet.decimal = ";", ","
            settings = {"separator": Varied(";", "|"), "decimal": ","}
        elif way == "encoding":
            sheet.encoding = "cp1250"
            settings = {"encoding": Varied("cp1250", "utf-16")}
        elif way == "sheet":
            name, settings = name.replace("csv", "xlsx"), {"sheet": Varied("Rows", "Notes")}
        elif way == "missing":
            sheet.missing, settings = "void", {"missing": ["void"]}
        self.files[name] = sheet
        return {key: name, **settings}

    def write(self, folder, changed=None, money=1.0, rename=str, edit=None):
        """Save the study, with one mark `changed`, its amounts times `money`, its words renamed, or after an `edit`."""
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in self.files.items():
            if isinstance(content, Sheet):
                content.write(folder / name, rename, money)
            elif isinstance(content, dict):
                (folder / name).write_text(tomli_w.dumps(renamed(plain(content, changed, money), rename)))
            else:
                content(folder / name, rename)
        document = plain(self.document, changed, money)
        if edit is not None:
            edit(document)
        document = renamed(document, rename)
        if "extends" in self.traits:  # The parent has a benefit that the study removes.
            own = {"title": document.pop("title", "A child"), "basis": document.pop("basis")}
            document["contract"]["benefits"]["spare"] = {"at_end": "*", "amount": 1000}
            (folder / "parent.toml").write_text(tomli_w.dumps(document))
            document = {"extends": "parent.toml", "remove": ["contract.benefits.spare"], **own}
        (folder / "study.toml").write_text(tomli_w.dumps(document))
        return folder / "study.toml"

    def load(self, folder, **changes):
        return ms.load_study(self.write(folder, **changes))
