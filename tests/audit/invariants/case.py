"""A drawn study with its results, and the register of checks."""

import re

import numpy as np

from msmodel.model.plan import make_plan
from tests.audit.draft import plain
from tests.audit.results import Results, require_close

INVARIANTS = {}
SOLVED = 2e-4  # Each continuous solver is stated to be within 1e-4.
MOMENT = 1e-5


def invariant(weight):
    """`weight` sets how often the check is chosen."""
    return lambda check: INVARIANTS.setdefault(check, weight) and check


class Case(Results):
    """A drawn study and its results, from which variants are made."""

    def __init__(self, draft, folder):
        self.draft, self.folder, self.random, self.traits = draft, folder, draft.random, draft.traits
        self.document, self.remarks, self._variants = plain(draft.document), set(), 0
        super().__init__(draft.load(folder))
        self.exact = 1e-7 if self.study.basis.step else SOLVED

    def variant(self, **changes):
        self._variants += 1
        return Results(self.draft.load(self.folder / str(self._variants), **changes))

    def overridden(self, overrides):
        return Results(self.study.with_overrides(overrides))

    def charged(self):
        """The policies, each with its premium stated as at issue."""
        return self.study.policies.assign(premium=self.prices.premiums["premium"].to_numpy())

    @property
    def by_equations(self):
        return "paths" not in self.traits

    @property
    def slow(self):
        """Whether continuous time needs more than the Markov solver, and so much work for each policy."""
        return make_plan(*self.parts()[:2], self.study.basis).needs_sojourn or self.on_its_own_reserve

    @property
    def on_its_own_reserve(self):
        """Whether some benefit is worked out from the premium, and so from the policy's whole term."""
        return not self.traits.isdisjoint({"paths", "of reserve"})

    def require_same(self, other, what, factor=1.0):
        for (name, expected), found in zip(self.money().items(), other.money().values(), strict=True):
            slack = self.exact * self.prices.premiums["single_premium"].max() * factor * 10
            require_close(found, expected * factor, f"{what}: {name}", self.exact, slack)


def benefits_of(prices):
    return prices.by_benefit.iloc[:, 1:]


def stated_error(remarks):
    """The largest error that a solver has warned of."""
    found = re.findall(r"(?:may be out by|an error of about) ([\d.]+)%", " ".join(remarks))
    return max(map(float, found), default=0) / 100


def first_policy(case):
    return case.study.policies.head(1).drop(columns="premium", errors="ignore")


def in_force(case, time, state, sojourn):
    """The first policy, later on."""
    first = first_policy(case).drop(columns="sojourn", errors="ignore")
    later = {name: first[name].iloc[0] + np.asarray(time) for name in ("age", "age_2", "year") if name in first}
    premium = case.prices.premiums["premium"].iloc[0]
    rows = first.iloc[[0] * len(time)].assign(policy=range(len(time)), premium=premium)
    return rows.assign(time=time, state=state, **later, **({} if sojourn is None else {"sojourn": sojourn}))
