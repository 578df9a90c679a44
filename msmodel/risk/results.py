"""A portfolio's simulated results, and the measures of risk that follow from them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest
from msmodel.model import Basis
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import Floats, Integers
from msmodel.projection.timeline import Timeline
from msmodel.risk import estimates
from msmodel.risk.economy import Paths
from msmodel.risk.estimates import normal_quantile, ratio
from msmodel.risk.monitor import check_actual, compare_actual
from msmodel.risk.profit import COSTS
from msmodel.risk.uncertainty import check_confidence
from msmodel.risk.views import SimulationView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from msmodel.risk.premiums import PremiumRisk

VALUES: tuple[str, ...] = ("pv_benefits", "pv_premiums", "pv_benefits_sr", "pv_premiums_sr", "pv_profit", "opening")
VALUES += ("unindexed", "economic")  # the loss on benefits and premiums as priced, and what an economy adds
ITEMS = ("premiums", "paid_claims", "interest", "policy_reserve", "claim_reserve")
PERIODS = {"month": 12, "quarter": 4, "half-year": 2, "year": 1}


def _steps_in(period: str, steps_a_year: int) -> int:
    if period not in PERIODS:
        raise InputError(f'"{period}" is no period. {suggest(period, PERIODS)}')
    if steps_a_year % PERIODS[period]:
        raise InputError(f"the annual clock gives results by year, and none by {period}.")
    return steps_a_year // PERIODS[period]


def periods_until_issue(book: Book, basis: Basis) -> Integers:
    return np.ceil(book.delay / (basis.step or 1 / 12) - SAME_TIME).astype(np.int64)


def periods_in(book: Book, basis: Basis, period: str | None = None) -> int:
    """How many periods the accounts run for. By default they are months, or the steps of a discrete clock."""
    spans = Timeline.of(book, basis.step).spans if basis.step else np.ceil(12 * (book.end - book.start - SAME_TIME))
    steps = max(int((spans + periods_until_issue(book, basis)).max()), 1)
    return -(-steps // _steps_in(period, round(1 / (basis.step or 1 / 12)))) if period else steps


def _summary(lines: dict[str, Floats], period: str) -> pd.DataFrame:
    frames = []
    for name, values in lines.items():
        found = estimates.columns(mean=estimates.mean(values), sd=estimates.sd(values))
        frames.append(pd.DataFrame({"item": name, period: np.arange(1, values.shape[1] + 1), **found}))
    return pd.concat(frames, ignore_index=True)


class SamplingErrors:
    """How the results would differ on each half-sample, where a sample of policies stands for a book."""

    def __init__(self, replicates: int, simulations: int, items: int, periods: int) -> None:
        self._simulations = simulations
        self.values, self.items = np.zeros((len(VALUES), replicates)), np.zeros((items, replicates, periods))
        self._squares, self._all_squares = np.zeros(replicates), 0.0

    def add(self, deviations: Floats, values: Floats, items: Floats) -> None:
        """Take in some scenarios of one kind of life, whose count each half-sample moves by these shares."""
        self.values += values.sum(axis=1)[:, None] * deviations / self._simulations
        self.items[:, :, : items.shape[2]] += items.sum(axis=1)[:, None] * deviations[:, None] / self._simulations
        squares = float(values[VALUES.index("pv_profit")].var() * values.shape[1])
        self._squares, self._all_squares = self._squares + squares * deviations, self._all_squares + squares

    def moved(self, values: Floats, items: Floats) -> Iterator[tuple[Floats, Floats]]:
        """The results on each half-sample: the mean is shifted, and the spread around it follows that of the loss."""
        for number, stretch in enumerate(np.sqrt(np.maximum(1 + self._squares / (self._all_squares or 1), 0)) - 1):
            yield (
                values + self.values[:, [number]] + stretch * (values - values.mean(axis=1, keepdims=True)),
                items + self.items[:, [number]] + stretch * (items - items.mean(axis=1, keepdims=True)),
            )


@dataclass(frozen=True, eq=False)
class Simulation(SimulationView):
    """`simulations` has a row of present values for each scenario, for the whole portfolio.

    pv_benefits and pv_premiums are at the basis's interest, and loss_ratio is the one over the other. pv_profit
    discounts each period's profit, with the interest that the assets earned. With an economy, loss_ratio_sr is the
    loss ratio at the scenario's short rate. With the terms of a profit test, pv_profit and the accounts are the
    insurer's, after expenses, commission, reinsurance and tax; pv_benefits and pv_premiums are before reinsurance.
    """

    simulations: pd.DataFrame
    lives: float
    opening_reserve: float
    paths: Paths | None
    _items: Floats
    _periods_a_year: int
    _unindexed_loss: Floats
    _values: Floats | None = None
    _sampling: SamplingErrors | None = None

    @classmethod
    def of(
        cls,
        values: Floats,
        items: Floats,
        periods_a_year: int,
        paths: Paths | None,
        lives: float,
        sampling: SamplingErrors | None = None,
    ) -> "Simulation":
        found = dict(zip(VALUES, values, strict=True))
        table = pd.DataFrame(
            {"simulation": np.arange(1, values.shape[1] + 1)}
            | {name: found[name] for name in ("pv_benefits", "pv_premiums", "pv_profit")}
            | {"loss_ratio": ratio(found["pv_benefits"], found["pv_premiums"])}
        )
        if paths is not None:
            table["loss_ratio_sr"] = ratio(found["pv_benefits_sr"], found["pv_premiums_sr"])
        opening = float(found["opening"].mean())
        # A reserve of 0 by equivalence is left with rounding error.
        opening *= abs(opening) > 1e-9 * np.abs(found["pv_benefits"]).mean()
        return cls(table, lives, opening, paths, items, periods_a_year, found["unindexed"], values, sampling)

    @property
    def loss(self) -> Floats:
        """Each scenario's present value of loss, beyond the reserve that the policies in force hold today."""
        return -self.simulations["pv_profit"].to_numpy()

    @property
    def sampled(self) -> bool:
        """Whether a sample of the policies stands for them all. Every standard error then includes the sample's."""
        return self._sampling is not None

    def _with_sampling_error(self, tabulate: Callable[["Simulation"], pd.DataFrame]) -> pd.DataFrame:
        table = tabulate(self)
        if self._sampling is None or self._values is None:
            return table
        errors = [name for name in table.columns if name.endswith("std_error")]
        names = [name.removesuffix("std_error").rstrip("_") or "value" for name in errors]
        others = (
            Simulation.of(values, items, self._periods_a_year, self.paths, self.lives)
            for values, items in self._sampling.moved(self._values, self._items)
        )
        squares = [((tabulate(each).reindex(table.index)[names] - table[names]) ** 2).fillna(0) for each in others]
        table[errors] = np.sqrt(table[errors].to_numpy() ** 2 + np.mean(squares, axis=0))
        return table

    def by_period(self, period: str = "year") -> dict[str, Floats]:
        """Each line of the accounts as [scenario, period]. Reserves stand at the end of the period."""
        count = self._items.shape[2] - 1
        bounds = np.append(np.arange(0, count, _steps_in(period, self._periods_a_year)), count)
        premiums, paid, interest = np.add.reduceat(self._items[:3, :, 1:], bounds[:-1], axis=2)
        policy, claim = self._items[3:5, :, bounds]
        incurred = paid + np.diff(claim)
        costs = np.add.reduceat(self._items[len(ITEMS) :, :, 1:], bounds[:-1], axis=2)
        profit = premiums + interest - incurred - np.diff(policy) - costs.sum(axis=0)
        return {
            "premiums": premiums,
            "interest": interest,
            "paid_claims": paid,
            "incurred_claims": incurred,
            "policy_reserve": policy[:, 1:],
            "claim_reserve": claim[:, 1:],
            **{name: each for name, each in zip(COSTS, costs, strict=False) if each.any()},
            "profit": profit,
            "loss_ratio": ratio(incurred, premiums),
            "profit_ratio": ratio(profit, premiums),
        }

    def accounts(self, period: str = "year") -> pd.DataFrame:
        """One row for each simulation and period from today: a month, quarter, half-year or year."""
        lines = self.by_period(period)
        simulation, number = np.indices(lines["profit"].shape).reshape(2, -1) + 1
        return pd.DataFrame({"simulation": simulation, "period": number} | {k: v.ravel() for k, v in lines.items()})

    def summary(self, period: str = "year") -> pd.DataFrame:
        """The mean and standard deviation of each line of the accounts in each period, with their standard errors."""
        return self._with_sampling_error(lambda each: _summary(each.by_period(period), "period"))

    def margins(self, period: str = "year", confidence: float = 0.95) -> pd.DataFrame:
        """How far results may stray in each period before that is unlikely at this `confidence`, taking them as normal.

        PCM is for paid claims, as a share of their mean. LRM and PRM are for the loss ratio and the profit ratio, and
        are NaN for a period in which some scenario has no premiums.
        """
        check_confidence(confidence)
        return self._with_sampling_error(lambda each: each._margins(period, confidence))

    def _margins(self, period: str, confidence: float) -> pd.DataFrame:
        lines, z = self.by_period(period), normal_quantile(confidence)
        spread = estimates.resampled(
            lambda paid: ratio(paid.std(axis=0, ddof=1), paid.mean(axis=0)), lines["paid_claims"]
        )
        found = estimates.columns(
            PCM=spread, LRM=estimates.sd(lines["loss_ratio"]), PRM=estimates.sd(lines["profit_ratio"])
        )
        return pd.DataFrame({"period": np.arange(1, len(spread[0]) + 1)} | {k: z * v for k, v in found.items()})

    def measures(self, confidence: float = 0.95) -> pd.DataFrame:
        """Lifetime measures, by name, with their standard errors."""
        check_confidence(confidence)
        return self._with_sampling_error(lambda each: each._measures(confidence))

    def _measures(self, confidence: float) -> pd.DataFrame:
        table, loss = self.simulations, self.loss
        benefits, premiums = table["pv_benefits"].to_numpy(), table["pv_premiums"].to_numpy()
        found = {
            "mean_benefits": estimates.mean(benefits),
            "mean_premiums": estimates.mean(premiums),
            "mean_loss": estimates.mean(loss),
            "sd_loss": estimates.sd(loss),
            "quantile_loss": estimates.quantile(loss, confidence),
            "tail_expectation": estimates.tail_mean(loss, confidence),
            "chance_of_loss": estimates.mean((loss > 1e-9 * np.abs(benefits).mean()).astype(float)),
        }
        if (premiums > 0).all():
            found["break_even_margin"] = estimates.resampled(lambda a, b: a.sum() / b.sum(), loss, premiums)
            found["premium_margin"] = estimates.quantile(loss / premiums, confidence)
            for name, column in (("SDLR", "loss_ratio"), ("SDLR_sr", "loss_ratio_sr")):
                if column in table:
                    found[name] = estimates.sd(table[column].to_numpy())
        return pd.DataFrame(found.values(), pd.Index(found, name="measure"), ["value", "std_error"], dtype=float)

    def variance_split(self, premiums: "PremiumRisk") -> pd.DataFrame:
        """The variance of the lifetime loss by kind of risk. `premiums` must have the same draws of the rates.

        Parameter risk is the variance of the expected loss under each draw, and process risk that of the loss around
        it. Interest risk is that of what the scenario's interest and inflation then add.
        """
        if len(premiums.expected_loss) != len(self.loss):
            raise InputError("the premiums' risk was measured on another number of simulations. Use the same for both.")
        expected, plain = premiums.expected_loss, self._unindexed_loss
        economic = 0 * plain if self._values is None else self._values[VALUES.index("economic")]
        parts = np.column_stack([plain - expected, expected - expected[0], economic])
        shares = estimates.resampled(lambda each: ratio(each.var(axis=0), each.var(axis=0).sum()), parts)
        return pd.DataFrame(
            {"risk": ["process", "parameter", "interest"], **estimates.columns(sd=estimates.sd(parts), share=shares)}
        )

    def monitor(self, actual: pd.DataFrame, period: str = "year", confidence: float = 0.95) -> pd.DataFrame:
        """Set actual results beside their limits: the mean plus the margin, or less it for profit.

        `actual` has a column `period`, counted from 1, and any of paid_claims, incurred_claims, loss_ratio, profit and
        profit_ratio. `two_in_a_row` flags a breach that follows one. `false_alarm` is the share of scenarios with such
        a pair then, which is far above the square of 1 - confidence where one period's luck lasts into the next.
        """
        check_confidence(confidence)
        check_actual(actual, period, self.by_period(period)["profit"].shape[1])
        return self._with_sampling_error(lambda each: compare_actual(actual, each.by_period(period), confidence))

    def plot(self, confidence: float = 0.95, ax: Any = None) -> "Figure":
        """A histogram of the lifetime loss."""
        from msmodel.risk.plots import plot_histogram

        return plot_histogram(self.loss, confidence, ax)

    def plot_fans(self, items: str | list[str] | None = None, period: str = "year", ax: Any = None) -> "Figure":
        """Fan charts of lines of the accounts."""
        from msmodel.risk.plots import plot_fans

        lines = self.by_period(period)
        names = [items] if isinstance(items, str) else items or ["premiums", "paid_claims", "policy_reserve", "profit"]
        for name in (name for name in names if name not in lines):
            raise InputError(f'"{name}" is no line of the accounts. {suggest(name, lines)}')
        fans = {name.replace("_", " ").capitalize(): (lines[name], name.endswith("ratio")) for name in names}
        return plot_fans("The range of results over time", fans, f"{period.capitalize()} from today", ax)

    def economy_summary(self) -> pd.DataFrame:
        """The mean and standard deviation of interest and inflation as each year from today begins."""
        return _summary(self._yearly_rates(), "year")

    def plot_economy(self, ax: Any = None) -> "Figure":
        """Fan charts of interest and inflation."""
        from msmodel.risk.plots import plot_fans

        fans = {name.capitalize(): (values, True) for name, values in self._yearly_rates().items()}
        return plot_fans("The range of interest and inflation", fans, "Year from today", ax)

    def _yearly_rates(self) -> dict[str, Floats]:
        if (paths := self.paths) is None:
            raise InputError("this simulation has no economy: its assets earn the basis's interest.")
        rates = {"short rate": paths.short, "portfolio yield": paths.earned, "inflation": paths.inflation}
        return {name: values[:, ::12] for name, values in rates.items()}

    def __repr__(self) -> str:
        return f"<Simulation of {self.lives:,.0f} lives in {len(self.simulations):,} scenarios>"
