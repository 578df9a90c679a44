"""What happened to the lives observed: events and exposure by move, age and covariates. Also the policies in force."""

from msmodel.experience.backcast import backcast, central_exposure, exposure_shares, in_force
from msmodel.experience.claims import episodes, read_payments
from msmodel.experience.comparison import actual_expected
from msmodel.experience.counts import read_counts
from msmodel.experience.crude import crude_rates
from msmodel.experience.development import SettlementPattern, develop
from msmodel.experience.exposure import split_exposure
from msmodel.experience.histories import Histories, read_histories
from msmodel.experience.policies import PolicyExtract, read_policies

__all__ = [
    "Histories",
    "PolicyExtract",
    "SettlementPattern",
    "actual_expected",
    "backcast",
    "central_exposure",
    "crude_rates",
    "develop",
    "episodes",
    "exposure_shares",
    "in_force",
    "read_counts",
    "read_histories",
    "read_payments",
    "read_policies",
    "split_exposure",
]
