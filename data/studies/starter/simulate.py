"""Write experience.csv: Poisson counts drawn from assumed rates and exposures."""

from pathlib import Path

import numpy as np
import pandas as pd

AGES = np.arange(25, 70)
# Each move's intensity at 45 for women, its growth with age, the factor for men, and the exposure at the busiest age.
MOVES = {
    ("healthy", "sick"): (0.012, 0.045, 0.8, 9000),
    ("healthy", "dead"): (0.0012, 0.09, 1.5, 9000),
    ("sick", "healthy"): (0.6, -0.03, 1.0, 200),
    ("sick", "dead"): (0.02, 0.04, 1.0, 200),
}

random, tables = np.random.default_rng(1), []
for (source, target), (level, growth, men, busiest) in MOVES.items():
    for sex, factor in (("female", 1.0), ("male", men)):
        exposure = np.round(busiest * np.exp(-(((AGES - 48) / 22) ** 2)), 1)
        events = random.poisson(exposure * level * factor * np.exp(growth * (AGES + 0.5 - 45)))
        cells = {"from": source, "to": target, "age": AGES, "sex": sex, "events": events, "exposure": exposure}
        tables.append(pd.DataFrame(cells))
pd.concat(tables).to_csv(Path(__file__).with_name("experience.csv"), index=False, lineterminator="\n")
