"""One policy's valuation set out step by step, as a table and as a sheet whose formulas a reviewer can follow."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from os import PathLike
from typing import NamedTuple

import numpy as np
import pandas as pd

from msmodel.errors import InputError
from msmodel.model.plan import Plan
from msmodel.model.policies import Book
from msmodel.model.rates import Floats
from msmodel.pricing.costs import AT_ISSUE, ITEM_COLUMNS
from msmodel.pricing.valuation import Valuation
from msmodel.projection import portfolio
from msmodel.projection.discrete import continuous
from msmodel.projection.discrete.batches import make_batches, paid_rows
from msmodel.projection.discrete.graph import Row
from msmodel.projection.discrete.solver import lives_rows
from msmodel.projection.discrete.states import Scheme
from msmodel.projection.timeline import Timeline

_NOTE = (
    "Shaded cells are inputs, and the rest are formulas. A probability or an amount for each life is the average over "
    "the lives concerned, whose claims may have lasted for different times. Income is positive."
)


class Flow(NamedTuple):
    """A cash flow by period, and who makes it: lives as the period "starts" or "ends", "moves", or the "policy"."""

    name: str
    column: str
    basis: str
    where: tuple[int, ...]
    paid: Floats
    worth: Floats


def trace(valuation: Valuation, premium: Floats, row: int, file: str | PathLike[str] | None) -> pd.DataFrame:
    if valuation.plan.needs_paths:
        raise InputError("benefits that depend on a life's whole path are simulated, so a policy has no one working.")
    if not valuation.book.running[row]:
        raise InputError(f'the cover of policy "{valuation.book.ids[row]}" has already ended, so it has no working.')
    _, plan, book = next(portfolio.parts(valuation.costs.plan, valuation.book.take([row])))
    line = Timeline.of(book, plan.basis.step or 1 / 12)
    ends, states, names = line.table()[0], plan.model.states, list(plan.model.rates)
    if plan.basis.step:
        found = _by_period(plan, book, line, None)
    else:
        found = continuous.extrapolated(plan, book, lambda plan, scheme: _by_period(plan, book, line, scheme))
    moves, (paid, worth) = found[: len(names)], np.split(found[len(names) :], 2)
    unit = np.eye(len(states))
    closing = (unit[book.state[0]] + moves.T.cumsum(axis=0) @ (unit[plan.targets] - unit[plan.sources])).clip(0)
    opening = np.vstack([closing[:1], closing[:-1]])
    # Fine steps give the pattern over time, and the valuation itself the level.
    level = np.divide(valuation.shapes[row], worth.sum(axis=1), out=np.ones(len(worth)), where=worth.sum(axis=1) != 0)
    flows = _flows(
        valuation, plan, book, valuation.incomes(premium)[row], paid * level[:, None], worth * level[:, None]
    )

    table = {
        "month": np.ceil(12 * (ends - book.today[0]) - 1e-7).astype(int),
        "time": ends,
        "age": book.issue_age[0] + ends,
    }
    table |= {f"lives: {state}": opening[:, k] for k, state in enumerate(states)}
    for k, name in enumerate(names):
        lives = opening[:, plan.sources[k]]
        table |= {f"probability: {name}": _ratio(moves[k], lives), f"moves: {name}": moves[k]}
    for column in ("premiums", "benefits", "expenses", "commission"):
        total = sum((each.paid for each in flows if each.column == column), 0 * ends)
        table[column] = total * (1 if column == "premiums" else -1) + 0.0
    table["net"] = sum(each.paid for each in flows)
    table["present_value"] = -sum(each.worth for each in flows) + 0.0
    frame = pd.DataFrame(table).rename_axis("period").reset_index()
    if file is not None:
        _Sheet(file, f"Policy {book.ids[0]}", len(frame)).fill(frame, plan, closing, flows)
    return frame


def _ratio(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, out=np.zeros(len(part)), where=whole != 0)


def _rows(kind: str, what: int, timing: int, state: int) -> Iterable[Row]:
    return [*paid_rows(kind, what, timing, state), *lives_rows(kind, what, timing, state)]


def _by_period(plan: Plan, book: Book, line: Timeline, scheme: Scheme | None) -> Floats:
    """[each move, what each stream pays, and what that is worth today; period of `line`]."""
    (batch,) = next(make_batches([plan], book, scheme))
    rows = batch.forward(batch.wiring.reading(_rows), slice(0, 1))[0]
    period = np.searchsorted(line.table()[0], batch.lattice.line.table()[0] - 1e-9)
    moves, streams = len(plan.sources), len(plan.streams)
    found = np.zeros((moves + 2 * streams, line.spans[0] + 1))
    for (kind, *at), (values,) in rows.items():
        if kind == "move":
            np.add.at(found[at[0]], period, values)
        elif kind == "paid":
            np.add.at(found[moves + at[0]], period, values)
            np.add.at(found[moves + streams + at[0]], period, values * rows["discount", at[1]][0])
    return found


def _flows(valuation: Valuation, plan: Plan, book: Book, weights: Floats, paid: Floats, worth: Floats) -> list[Flow]:
    """Lines of one item that fall on the same lives are joined."""
    today = np.arange(paid.shape[1]) == 0
    sums: dict[tuple[str, str, str, tuple[int, ...]], Floats] = defaultdict(lambda: np.zeros((2, len(today))))
    for line, weight in zip(valuation.costs.lines, weights, strict=True):
        column, item = ITEM_COLUMNS[line.item], line.item.replace("_", " ")
        if line.stream == AT_ISSUE:
            sums[f"{item} at issue", column, "policy", ()] += np.outer(
                [1, plan.basis.discount(book.delay[0])], weight * today
            )
            continue
        stream = plan.streams[line.stream]
        basis = (
            "moves" if stream.trigger == "on" else "ends" if stream.arrears or stream.trigger == "at_end" else "starts"
        )
        name = str(stream.benefit) if line.item == "claims" else stream.cost.removeprefix("the ") or item
        sums[name, column, basis, stream.where] += weight * np.array([paid[line.stream], worth[line.stream]])
    return [Flow(*key, *each) for key, each in sums.items() if each.any() or key[1] == "premiums"]


def _carried(letter: str, first: int, row: int) -> str | None:
    return f"{letter}{row - 1}" if row > first else None


def _joined(terms: list[str], row: int) -> str:
    return "".join(f"{term}{row}" for term in terms)


class _Sheet:
    def __init__(self, file: str | PathLike[str], title: str, periods: int) -> None:
        import xlsxwriter

        self.file, self.rows, self.width = file, range(5, 5 + periods), 0
        self.book = xlsxwriter.Workbook(file, {"strings_to_formulas": False, "strings_to_urls": False})
        self.sheet = self.book.add_worksheet("trace")
        self.heading = self.book.add_format({"bold": True, "text_wrap": True, "valign": "top"})
        self.sheet.write_string(0, 0, title, self.book.add_format({"bold": True}))
        self.sheet.write_string(1, 0, _NOTE)
        self.sheet.set_row(3, 48)
        self.sheet.freeze_panes(4, 1)

    def letter(self, ahead: int = 0) -> str:
        from xlsxwriter.utility import xl_col_to_name

        return str(xl_col_to_name(self.width + ahead))

    def add(
        self, name: str, values: Floats, formula: Callable[[int], str | None] | None = None, form: str = "0.000000"
    ) -> str:
        """A column of inputs, or of formulas by row with their results. Returns its letter."""
        plain, shaded = (self.book.add_format({"num_format": form, **more}) for more in ({}, {"bg_color": "#FFF6DD"}))
        self.sheet.write_string(3, self.width, name, self.heading)
        self.sheet.set_column(self.width, self.width, 14)
        for row, value in zip(self.rows, np.asarray(values, dtype=float).tolist(), strict=True):
            if text := formula and formula(row):
                self.sheet.write_formula(row - 1, self.width, f"={text}", plain, value)
            else:
                self.sheet.write_number(row - 1, self.width, value, shaded)
        self.width += 1
        return self.letter(-1)

    def fill(self, frame: pd.DataFrame, plan: Plan, closing: Floats, flows: list[Flow]) -> None:
        from xlsxwriter.exceptions import FileCreateError

        states, names, first = plan.model.states, list(plan.model.rates), self.rows[0]
        for name in ("month", "time", "age"):
            self.add(name, frame[name], form="0" if name == "month" else "0.0000")
        ends = [self.letter(len(states) + 2 * len(names) + k) for k in range(len(states))]
        starts = [
            self.add(f"{state}, at the start", frame[f"lives: {state}"], partial(_carried, end, first))
            for state, end in zip(states, ends, strict=True)
        ]
        moves = [
            self._product(
                f"{name}: probability",
                name,
                frame[f"moves: {name}"].to_numpy(),
                frame[f"lives: {states[s]}"].to_numpy(),
                [starts[s]],
            )
            for name, s in zip(names, plan.sources, strict=True)
        ]
        for k, state in enumerate(states):
            signs = [
                ("+" if b == k else "-") + move
                for move, a, b in zip(moves, plan.sources, plan.targets, strict=True)
                if k in (a, b)
            ]
            self.add(f"{state}, at the end", closing[:, k], partial(_joined, [starts[k], *signs]))
        bases = {
            "starts": (starts, frame[[f"lives: {state}" for state in states]].to_numpy()),
            "ends": (ends, closing),
            "moves": (moves, frame[[f"moves: {name}" for name in names]].to_numpy()),
            "policy": ([], closing),
        }
        pairs = []
        for flow in flows:
            letters, lives = bases[flow.basis]
            label = f"{flow.name}: for each {'move' if flow.basis == 'moves' else 'life'}"
            paid = self._product(
                label, flow.name, flow.paid, lives[:, list(flow.where)].sum(axis=1), [letters[k] for k in flow.where]
            )
            pairs.append((paid, self.add(f"{flow.name}: discount factor", _ratio(flow.worth, flow.paid))))
        self.add("net cash flow", frame["net"], lambda r: "+".join(f"{paid}{r}" for paid, _ in pairs), "#,##0.00")
        total = self.add(
            "present value of outgo",
            frame["present_value"],
            lambda r: "".join(f"-{a}{r}*{b}{r}" for a, b in pairs),
            "#,##0.00",
        )
        self.sheet.write_string(2, 0, "best estimate", self.heading)
        money = self.book.add_format({"num_format": "#,##0.00", "bold": True})
        self.sheet.write_formula(
            2, 1, f"=SUM({total}{first}:{total}{self.rows[-1]})", money, frame["present_value"].sum()
        )
        try:
            self.book.close()
        except FileCreateError as error:
            raise InputError(f"{self.file} cannot be written: {error}") from None

    def _product(self, rate_name: str, name: str, values: Floats, lives: Floats, letters: list[str]) -> str:
        """A rate for each life, and the lives times it. Where no lives are there, the flow is an input."""
        if not letters:
            return self.add(name, values, form="#,##0.00")
        rate, first = self.add(rate_name, _ratio(values, lives)), self.rows[0]

        def formula(row: int) -> str | None:
            known = lives[row - first] != 0 or values[row - first] == 0
            return f"({'+'.join(f'{each}{row}' for each in letters)})*{rate}{row}" if known else None

        return self.add(name, values, formula)
