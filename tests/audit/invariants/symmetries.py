"""Renaming, reordering, swapping and scaling do only what they must."""

import re

import msmodel as ms
from tests.audit.draft import renamer
from tests.audit.invariants.case import SOLVED, benefits_of, invariant, stated_error
from tests.audit.results import remarks_into, require_close


@invariant(2)
def renaming_states_changes_nothing(case):
    names = {"well": "able", "sick": "Zed", "care": "alpha", "dead": case.random.choice(["Dead", "gone"])}
    remarks = set()
    with remarks_into(remarks):
        renamed = case.variant(rename=renamer(names))
        renamed.money()
    if not any("unless" in each for each in remarks):  # The default for a survival period is by name.
        case.require_same(renamed, "renamed")


@invariant(2)
def reordering_changes_nothing(case):
    """Where the premium and each policy say which states they mean, even the first state may change."""
    new = "time" not in case.study.policies or not case.study.policies["time"].any()
    free = new and "joint" not in case.traits and "data" not in case.document

    def reorder(document):
        first, *others = document["states"]
        document["states"] = [*others[::-1], first] if free else [first, *others[::-1]]
        document["contract"]["premium"] |= (
            {"while_in": document["contract"]["premium"].get("while_in", "well")} if free else {}
        )
        document["contract"]["benefits"] = dict(reversed(document["contract"]["benefits"].items()))
        if document["basis"].get("decrements") != "ordered":
            document["transitions"] = dict(reversed(document["transitions"].items()))

    return case.by_equations and case.require_same(case.variant(edit=reorder), "reordered")


@invariant(8)
def swapping_lives_changes_nothing(case):
    if "joint" not in case.traits or "second" in case.document["joint"] or "tariff" in case.document.get("rates", {}):
        return False

    def swap(text):
        return re.sub(r"([\w*]+) & ([\w*]+)", r"\2 & \1", text).replace("(age / 50)", "(age_2 / 50)")

    policies = case.study.policies
    pairs = {"age": "age_2", "age_2": "age", "sex": "sex_2", "sex_2": "sex"}
    swapped = policies.rename(columns=pairs).assign(state=policies["state"].map(swap))
    if "sojourn" in policies:
        policies = policies.assign(sojourn_1=policies["sojourn"], sojourn_2=policies["time"].clip(0))
        swapped = swapped.assign(sojourn_2=policies["sojourn"], sojourn_1=policies["time"].clip(0))
    found = ms.price(*case.variant(rename=swap).parts(swapped))
    require_close(benefits_of(found), benefits_of(ms.price(*case.parts(policies))), "swapped", case.exact)


@invariant(2)
def scaling_amounts_scales_results(case):
    case.require_same(case.variant(money=8.0), "amounts times 8", 8)


@invariant(12)
def splitting_a_state_changes_nothing(case):
    """A claim that passes between two states which are alike is one claim."""
    model, contract, policies, basis = case.parts()
    text = str([case.document["contract"], case.document["transitions"]])
    if basis.step or not case.by_equations or "sick" not in model.states or "sojourn" in model.variables:
        return False
    if re.search("sojourn|state|moratorium|runs_on|survival|linked", text) or "graded" in case.traits:
        return False

    exits = {move.replace("sick", "twin"): rate for move, rate in model.rates.items() if move.startswith("sick")}
    twinned = ms.Model(model.rates | exits | {"sick -> twin": 0.7}, [*model.states, "twin"])

    def widened(payment):
        given = {key: getattr(payment, key) for key in payment.model_fields_set}
        for key in given.keys() & {"while_in", "at_end", "on"}:
            given[key] = (
                *given[key],
                *(each.replace("sick", "twin") for each in given[key] if each.startswith("sick")),
            )
        return given | ({"share": {**given["share"], "twin": given["share"]["sick"]}} if "share" in given else {})

    given = {key: getattr(contract, key) for key in contract.model_fields_set}
    given |= {"premium": widened(contract.premium), "benefits": {k: widened(v) for k, v in contract.benefits.items()}}
    with remarks_into(remarks := set()):
        found = ms.price(twinned, ms.Contract(**given), policies, basis)
    require_close(benefits_of(found), benefits_of(case.prices), "in twin states", SOLVED + stated_error(remarks))


@invariant(12)
def an_amount_by_state_is_a_benefit_for_each(case):
    income = case.document["contract"]["benefits"].get("income", {})
    if "graded" not in case.traits or not case.by_equations:
        return False
    amount = income["amount"]
    if isinstance(amount, str):
        amount = {"sick": (size := float(amount.split(" * ")[0])), "care": 2 * size}
    total = 0
    for state in amount:
        alone = {each: amount[each] * (each == state) for each in amount}
        total += case.overridden({"contract.benefits.income.amount": alone}).prices.by_benefit["income"]
    require_close(total, case.prices.by_benefit["income"], "graded", case.exact)
