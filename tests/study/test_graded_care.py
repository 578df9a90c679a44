"""The bundled study of graded care, whose pool is simulated, against a chain that counts the months used."""

import numpy as np
import pytest

import msmodel as ms

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Some benefits depend")]


def month_on(lives):
    """Rows are the months of the claim, and columns those used of the pool. The last of each holds all later ones."""
    later = np.zeros_like(lives)
    later[1:4], later[4:, 1:] = lives[:3], lives[3:-1, :-1]
    later[-1, -1] += lives[3:, -1].sum()
    return later


def test_the_simulated_price_is_that_of_the_exact_chain():
    able, (moderate, severe) = np.eye(49)[0], np.zeros((2, 53, 49))
    instalment = 3000 * np.outer(np.r_[np.zeros(3), 1.03 ** (np.arange(50) // 12)], np.arange(49) < 48)
    benefits = annuity = 0
    for years in np.arange(360) / 12:
        benefits += (instalment * (moderate / 2 + severe)).sum() / 1.04**years
        annuity += able.sum() / 12 / 1.04**years
        death, onset = (
            size / slope * np.exp(slope * (70 + years)) * np.expm1(slope / 12)
            for size, slope in ((8e-6, 0.105), (6e-6, 0.11))
        )
        hazards = death + 0.0005 / 12 + np.array([onset, 0.45 / 12, 0.25 / 12])
        stay, each = np.exp(-hazards), -np.expm1(-hazards) / hazards
        moderate, severe, claims = month_on(moderate), month_on(severe), able * each[0] * onset
        able = able * stay[0] * 0.985 ** (1 / 12) + moderate.sum(axis=0) * each[1] * 0.15 / 12
        moderate, severe = moderate * stay[1], severe * stay[2] + moderate * each[1] * 0.25 / 12
        moderate[0] += 0.75 * claims
        severe[0] += 0.25 * claims
    study = ms.load_study("graded_care")
    found = ms.price(study.model, study.contract, study.policies, study.basis).premiums.iloc[0]
    assert found.single_premium == pytest.approx(benefits, abs=3 * found.single_premium_std_error)
    assert found.single_premium_std_error < 5e-4 * benefits
    assert found.net_premium == pytest.approx(benefits / annuity, abs=3 * found.net_premium_std_error)
    unlimited = study.with_overrides({"contract.benefits.care.lifetime_limit": None}).contract  # Nothing is simulated.
    exact = ms.price(study.model, unlimited, study.policies, study.basis).premiums
    assert exact.premium_annuity.item() == pytest.approx(annuity, rel=1e-9)
