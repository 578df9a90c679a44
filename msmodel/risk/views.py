"""How the results of a simulation describe and show themselves."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from msmodel.display import Presented, Sentence, Table, in_words

_FEW_LIVES = 100
_AMOUNTS = {
    "mean_benefits": "Mean present value of benefits",
    "mean_premiums": "Mean present value of premiums",
    "mean_loss": "Mean loss",
    "sd_loss": "Standard deviation of the loss",
    "quantile_loss": "{level} quantile of the loss",
    "tail_expectation": "Mean loss beyond that quantile",
}
_SHARES = {
    "chance_of_loss": "Chance of a loss",
    "break_even_margin": "Margin on premiums, to break even on average",
    "premium_margin": "Margin on premiums, to be {level} sure of no loss",
    "SDLR": "Standard deviation of the lifetime loss ratio (SDLR)",
    "SDLR_sr": "The same, discounted at the short rate (SDLR_sr)",
}


def with_errors(frame: pd.DataFrame, formats: Any, caption: str | None = None, rows: int = 50) -> Table:
    """A table in which each ± is the standard error of the column before it, and is rounded as that is."""
    errors = {name: f"± ({in_words(name.removesuffix('_std_error'))})" for name in frame.filter(like="_std_error")}
    if isinstance(formats, dict):
        formats = formats | {
            heading: formats[own]
            for name, heading in errors.items()
            if (own := name.removesuffix("_std_error")) in formats
        }
    return Table(frame.rename(columns=errors), formats, caption, rows)


class SimulationView(Presented):
    simulations: pd.DataFrame
    lives: float

    if TYPE_CHECKING:

        def measures(self, confidence: float = 0.95) -> pd.DataFrame: ...

    def describe(self, confidence: float = 0.95, premiums: str = "premiums") -> Sentence:
        """The loss that is not exceeded with this `confidence`, and the margin on the `premiums` that covers it."""
        measures = self.measures(confidence)
        value, error = measures["value"], measures["std_error"]
        outcome = "profit on {} is at least" if value["quantile_loss"] < 0 else "loss on {} is at most"
        template = "In {level:g}% of {count:,} scenarios, the " + outcome.format("{lives:,.0f} {noun}")
        template += " **{size:,.0f}** (± {error:,.0f})."
        if self.lives < _FEW_LIVES:
            template += " With so few lives chance swamps all else: give the policies a count, to simulate a book."
        elif value.get("premium_margin", 0) > 0:
            template += " Covering that takes a margin of **{margin:,.1%}** (± {margin_error:,.1%}) on the {premiums}."
        return Sentence(
            template,
            premiums=premiums,
            level=100 * confidence,
            count=len(self.simulations),
            lives=self.lives,
            noun="life" if self.lives == 1 else "lives",
            size=abs(value["quantile_loss"]),
            error=error["quantile_loss"],
            margin=value.get("premium_margin"),
            margin_error=error.get("premium_margin"),
        )

    def view(self, confidence: float = 0.95, ratios: bool = False) -> Table:
        """The lifetime measures at this `confidence`: the amounts, or else the `ratios`."""
        measures = self.measures(confidence)
        words = {name: text.format(level=f"{100 * confidence:g}%") for name, text in (_AMOUNTS | _SHARES).items()}
        shown = measures[measures.index.isin(_SHARES) == ratios]
        return Table(
            shown.rename(index=lambda name: words.get(name) or in_words(name).capitalize()), ",.2%" if ratios else 0
        )


class PremiumRiskView(Presented):
    premiums: pd.DataFrame
    by_move: pd.DataFrame
    confidence: float

    def describe(self) -> Sentence:
        """How wide the intervals are, and which move's uncertainty matters most."""
        if not self.by_move["sd"].any():
            return Sentence("With no rate in doubt, each premium is the one that the pricing step found.")
        priced = self.premiums[["net_premium", "low", "high"]].query("net_premium > 0").dropna()
        reach = (priced["high"] - priced["low"]) / 2 / priced["net_premium"]
        return Sentence(
            "The {level:g}% confidence intervals reach up to **{reach:.1%}** either side of the net premiums. "
            * (len(reach) > 0)
            + "The uncertainty of **{first[move]}** matters most, with {first[share]:.0%} "
            "(± {first[share_std_error]:.0%}) of the parameter variance.",
            level=100 * self.confidence,
            reach=reach.max(),
            first=self.by_move.iloc[0],
        )

    def view(self) -> Table:
        """The first policies' net premiums, with their confidence intervals."""
        figures = [f"{name}{error}" for name in ("sd", "low", "high") for error in ("", "_std_error")]
        caption = f"Net premiums, with {100 * self.confidence:g}% confidence intervals"
        return with_errors(self.premiums[["policy", "age", "net_premium", *figures]], 2, caption, 20)
