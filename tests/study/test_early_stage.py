import pandas as pd
import pytest

import msmodel as ms
from msmodel import bundled


def test_the_premium_follows_from_the_posts_formulas():
    in_force, early, benefits, annuity = 1, 0, 0, 0
    for t, q, i, j, w, _ in pd.read_csv(bundled.root() / "data/studies/early_stage/rates.csv").itertuples(index=False):
        claims = in_force * j * (1 - (q + i) / 2 + q * i / 3)
        ended = in_force * (1 - (1 - q) * (1 - i) * (1 - j)) - claims + early * (1 - (1 - q) * (1 - i))
        annuity += (in_force + early) / 1.04**t
        benefits += (10_000 * claims + 50_000 * ended) / 1.04 ** (t + 1)
        staying = (1 - q) * (1 - i) * (1 - w)
        in_force, early = in_force * staying * (1 - j), early * staying + claims
    study = ms.load_study("early_stage")
    found = ms.price(study.model, study.contract, study.policies, study.basis).premiums
    assert found.net_premium.item() == pytest.approx(benefits / annuity, rel=1e-9)
