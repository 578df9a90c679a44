"""Write the two policy files: lives are sold policies over twelve years, and followed day by day on assumed rates."""

from pathlib import Path

import numpy as np
import pandas as pd

HERE, SOLD = Path(__file__).parent, 8000
FIRST, OPENING, CLOSING = (np.datetime64(day) for day in ("2014-01-01", "2025-01-01", "2026-01-01"))
PLANTED = 1.4  # The factor on inceptions in the last year.
STATES = np.array(["healthy", "sick", "lapsed", "dead"])
RECOVERY = pd.read_csv(HERE / "recovery.csv")

random = np.random.default_rng(1)
issue = np.sort(FIRST + random.integers((CLOSING - FIRST).astype(int), size=SOLD))
issue_age = random.uniform(25, 52, SOLD)
birth = issue - (365.25 * issue_age).astype(int)
ends_at = random.choice([60, 65], SOLD)
expiry = np.array(
    [pd.Timestamp(day) + pd.DateOffset(years=age) for day, age in zip(birth, ends_at, strict=True)], "M8[D]"
)
manual, weeks = random.random(SOLD) < 0.3, random.choice([4, 13, 26], SOLD, p=[0.2, 0.5, 0.3])
benefit = 50 * np.round(random.lognormal(np.log(1500), 0.35, SOLD) / 50)
tariff = 0.75 * np.exp(0.012 * (issue_age - 40)) * np.where(manual, 1.5, 1) * (13 / weeks) ** 0.1
book = pd.DataFrame(
    {"policy": [f"P{number:04}" for number in range(1, SOLD + 1)], "birth_date": birth, "issue_date": issue}
    | {"expiry_date": expiry, "occupation": np.where(manual, "manual", "office"), "deferred_weeks": weeks}
    | {"monthly_benefit": benefit.astype(int), "premium": np.round(benefit * tariff + 80).astype(int)}
)

state, entered = np.zeros(SOLD, int), issue.copy()
for day in np.arange(FIRST, CLOSING + 1):
    if day in (OPENING, CLOSING):
        # An extract holds the policies in force, and those that lapsed or died in the year.
        kept = (issue < day) & (expiry > day) & ((state < 2) | (entered >= day - 365))
        extract = book.assign(state=STATES[state], entered_date=entered)[kept]
        extract.to_csv(HERE / f"policies_{day.item().year - 1}.csv", index=False, lineterminator="\n")
    age, time, sojourn = ((day - since).astype(int) / 365.25 for since in (birth, issue, entered))
    live = (issue <= day) & (day < expiry)
    moves = {
        (0, 1): 0.04
        * np.exp(0.03 * (np.floor(age) - 40))
        * np.where(manual, 1.6, 1)
        * (PLANTED if day >= OPENING else 1),
        (0, 2): -np.log(1 - np.clip(0.1 - 0.02 * np.floor(time), 0.05, 0.1)),
        (0, 3): 0.0012 * np.exp(0.09 * (np.floor(age) - 40)),
        (1, 0): RECOVERY["rate"].to_numpy()[np.searchsorted(RECOVERY["sojourn"], sojourn, "right") - 1],
        (1, 3): 0.03,
    }
    before = state.copy()
    for (source, target), rate in moves.items():
        moved = live & (before == source) & (random.random(SOLD) < rate / 365.25)
        state[moved], entered[moved] = target, day
