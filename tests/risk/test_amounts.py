"""Uncertain amounts, against the moments of compound binomial sums."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msmodel as ms
from msmodel.errors import ModelWarning
from msmodel.risk import UncertainAmounts, Uncertainty, estimates, premium_risk, simulate

COVER = ms.Contract(term=1, premium={"amount": 0}, benefits={"care": {"on": "well -> ill", "amount": 1}})
STUDY = ms.Model({"well -> ill": -np.log(0.8)}), COVER, pd.DataFrame({"age": [40], "count": 200}), ms.Basis(interest=0)


@pytest.mark.parametrize(
    "keys, shared, own",
    [
        ({"sd": 0.2}, np.expm1(0.04), 0),
        ({"utilisation": 0.7, "strength": 10}, stats.beta(7, 3).var() / 0.49, 0),
        ({"claim_sd": 0.6}, 0, np.expm1(0.36)),
    ],
)
def test_the_cost_has_its_compound_mean_and_variance(keys, shared, own):
    uncertainty = Uncertainty(amounts={"use": UncertainAmounts("care", **keys)})
    cost = simulate(*STUDY, simulations=3000, uncertainty=uncertainty).simulations.pv_benefits.to_numpy()
    variance = (32 + 40 * own + 40**2) * (1 + shared) - 40**2
    for (found, error), expected in ((estimates.mean(cost), 40), (estimates.variance(cost), variance)):
        assert abs(found - expected) < 4 * error < 0.15 * expected


def test_a_study_draws_amounts_for_the_premiums_too(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text('extends = "disability_income"\n[risk.amounts.use]\nbenefits = "incme"\nsd = 0.1\n')
    with pytest.raises(ms.InputError, match='"incme" names no benefit'):
        simulate(*STUDY, uncertainty=ms.load_study(path).uncertainty)
    uncertainty = Uncertainty(amounts={"use": UncertainAmounts("care", sd=0.1)})
    found, factors = premium_risk(*STUDY, uncertainty=uncertainty), uncertainty.draw(STUDY[0], 200, 1).amounts["use"][1]
    assert found.expected_loss == pytest.approx(40 * factors)
    assert found.by_move.move.tolist() == ["amounts of care (use)"]


def test_short_stays_with_an_amount_by_sojourn_warn_of_no_less_than_their_error():
    model = ms.Model({"well -> sick": 1, "sick -> well": 6})
    contract = ms.Contract(term=30, benefits={"back": {"on": "sick -> well", "amount": "sojourn"}})
    study = model, contract, pd.DataFrame({"age": [30], "count": 2000}), ms.Basis(interest=0)
    with pytest.warns(ModelWarning, match='"back" depends on sojourn.* out by 4.2%'):
        found = simulate(*study, simulations=4).simulations.pv_benefits.mean()
    assert abs(found / (2000 * ms.price(*study).premiums.single_premium.item()) - 1) < 0.042
