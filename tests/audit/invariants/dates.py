"""Values move with the date only as payments fall due."""

import datetime as dt

import numpy as np
from dateutil.relativedelta import relativedelta

import msmodel as ms
from msmodel.pricing.profit import ProfitTerms
from tests.audit.invariants.case import MOMENT, SOLVED, benefits_of, in_force, invariant
from tests.audit.products import TODAY
from tests.audit.results import Fault, remarks_into, require_close


def _due(payment, state, time):
    """Whether an instalment may fall due."""
    per_year = {"monthly": 12, "quarterly": 4, "half-yearly": 2, "annual": 1}.get(payment.get("frequency"), 0)
    states = [each.replace("*", "well") for each in np.atleast_1d(payment.get("while_in", []))]
    return per_year if state in states and abs(time * per_year - round(time * per_year)) < 1e-9 else 0


@invariant(4)
def only_a_payment_due_moves_a_value(case):
    if case.on_its_own_reserve or "between_terms" in case.document["basis"]:
        return False
    time, state = case.random.choice([1, 2, 3, 1.5, 2.25]), case.random.choice(["well", *case.draft.claim_states])
    if "annual" in case.traits and "arrears" in str(case.document["contract"]):
        time = np.ceil(time)  # Within a step, an instalment a moment away is put off to the step's end.
    state += " & well" * ("joint" in case.traits)
    moments = np.array([-MOMENT, 0, MOMENT])
    stay = time if state.startswith("well") else 0.37
    if state.startswith("well") and "pension" in case.document["contract"]["benefits"]:
        stay = time - 0.13  # so that its deferred period does not end on the same date
    values = benefits_of(ms.price(*case.parts(in_force(case, time + moments, state, stay + moments))))
    for name, (before, on, after) in values.items():
        benefit, slack = case.document["contract"]["benefits"][name], 1e-3 * values.to_numpy().max() + 0.5
        if benefit.get("frequency") in case.study.policies:
            benefit = benefit | {"frequency": case.study.policies[benefit["frequency"]].iloc[0]}
        require_close(before, on, f"{name} just before {time} in {state}", SOLVED, slack)
        plain_amount = isinstance(benefit["amount"], float) and benefit.keys() <= {
            "amount",
            "while_in",
            "frequency",
            "timing",
        }
        if not (per_year := _due(benefit, state, time)):
            require_close(after, on, f"{name} just after {time} in {state}", SOLVED, slack)
        elif plain_amount:
            require_close(on - after, benefit["amount"] / per_year, f"{name} due at {time} in {state}", SOLVED, slack)
        elif on - after < -slack:
            raise Fault(f"{name} rises from {on} to {after} once the instalment at {time} in {state} is paid")


@invariant(3)
def a_reserve_is_the_value_in_force(case):
    """What `reserve` foresees for a later date is what `price` finds on that date."""
    flat = isinstance(case.document["basis"]["interest"], float)
    if (
        not flat
        or "by today" in case.traits
        or case.on_its_own_reserve
        or case.document["contract"]["premium"].get("stated_at") == "today"
    ):
        return False
    if (case.study.basis.expenses.in_reserves and case.study.basis.expenses.inflation) or "joint" in case.traits:
        return False
    if "annual" in case.traits and "arrears" in str(case.document["contract"]):
        return False  # A later year's instalments are paid together at its end. Those before today have been paid.
    policy = in_force(case, [0.0], "well", [0.0])
    table = ms.reserve(*case.parts(policy)).reserves.query("time == 2 and state in ['well', 'sick', 'care']")
    lump = case.study.contract.benefits.get("lump")
    if case.study.basis.step and lump and lump.survival and (lump.escalation or lump.amount.factors()[1].variables):
        # The table's claimant fell sick in the step just ended, and so is owed another sum than one who does today.
        table = table.query("state == 'well'")
    stays = table["sojourn"].to_numpy() if "sojourn" in table else np.zeros(len(table))
    found = ms.price(*case.parts(in_force(case, table["time"].to_numpy(), table["state"].to_numpy(), stays))).premiums
    require_close(
        found["reserve"], table["reserve"], "after two years", case.exact, case.exact * found["single_premium"].max()
    )


@invariant(2)
def a_life_that_never_left_has_stayed_since_issue(case):
    if any(target == case.study.states[0] for _, target in case.study.moves) or not case.by_equations:
        return False
    remarks, state = set(), case.study.states[0]
    with remarks_into(remarks):
        unsaid = ms.price(*case.parts(in_force(case, [2.5], state, None)))
    said = ms.price(*case.parts(in_force(case, [2.5], state, [2.5])))
    if not any("sojourn" in each for each in remarks):
        require_close(benefits_of(unsaid), benefits_of(said), "with no sojourn", case.exact)


@invariant(8)
def dates_give_the_years_between_them(case):
    """Whole calendar months, and the elapsed share of the month under way."""
    if "dated" not in case.traits:
        return False

    def years(start, end):
        months = 12 * (end.year - start.year) + end.month - start.month
        months -= start + relativedelta(months=months) > end
        last, following = (start + relativedelta(months=months + k) for k in (0, 1))
        return (months + (end - last) / (following - last)) / 12

    def day(text):
        found = dt.datetime.strptime(text, "%d/%m/%y").date()
        return found.replace(year=found.year - 100 * (found.year > 2040))

    columns = {"age": "birth_date", "time": "issue_date", "sojourn": "entered_date"}
    for column, name in columns.items():
        expected = [years(day(each), TODAY) for each in case.draft.dates[name]]
        require_close(case.study.policies[column], expected, f"{column} from {name}", 0, 1e-3 * (min(expected) < 0))


@invariant(2)
def a_later_issue_is_a_new_policy_discounted(case):
    basis = case.study.basis
    if len(basis.curve_terms) or "by today" in case.traits or not case.by_equations:
        return False
    delay = case.random.choice([0.25, 0.6, 1])
    terms = case.study.profit and case.study.profit.model_copy(update={"experience": ProfitTerms().experience})
    found = ms.value(*case.parts(in_force(case, np.array([0, -delay]), case.study.states[0], 0.0)), terms=terms)
    now, later = (found.policies.filter(like="pv_").iloc[row] for row in (0, 1))
    now["pv_expenses"] *= np.nan if basis.expenses.inflation else 1  # Prices rise from today, and shares do not.
    later["pv_expenses"] *= np.nan if basis.expenses.inflation else 1
    require_close(later, now * basis.discount(delay), f"issued in {delay} years", case.exact)
