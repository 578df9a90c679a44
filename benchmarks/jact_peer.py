"""The peer jact, in the environment that `make bench` gives it. Reads a task as JSON, and prints what it measured.

For each number of steps it reports the premiums, until they are accurate enough, and then times those settings.
"""

import json
import sys
import time

import jact
import jax
import jax.numpy as jnp
import numpy as np
from jact import cashflows

jax.config.update("jax_enable_x64", True)


def rate(function):
    """jact asks for [policy, sojourn] at one time."""
    return lambda t, d, *, age, term: jnp.broadcast_to(
        function(t, d, age[:, None], term[:, None]), (len(age), d.shape[-1])
    )


def markov(steps):
    """Each policy's term is stretched to 1, so that all end together on the grid."""

    def stretched(function):
        return rate(lambda t, d, age, term: term * function(age + t * term))

    def discounted(amount):
        return rate(lambda t, d, age, term: amount(term) * 1.045 ** (-t * term))

    death = stretched(lambda age: 0.0005 + 7.5858e-5 * 10 ** (0.038 * age))
    rates = {
        ("healthy", "disabled"): stretched(lambda age: 0.0004 + 3.4674e-6 * 10 ** (0.06 * age)),
        ("disabled", "healthy"): stretched(lambda age: 0.005),
        ("healthy", "dead"): death,
        ("disabled", "dead"): death,
    }
    payments = {
        "premium": cashflows.StateRate({"healthy": discounted(lambda term: term)}),
        "income": cashflows.StateRate({"disabled": discounted(lambda term: 50000 * term)}),
        "death": cashflows.TransitionLump(
            {(state, "dead"): discounted(lambda term: 100000) for state in ("healthy", "disabled")}
        ),
    }
    return rates, payments, 1


def semi_markov(steps):
    """The bundled income protection study. A step that straddles an edge is paid in proportion."""

    def below(value, edge):
        return jnp.clip((edge - value) * steps + 0.5, 0, 1)

    def death(age):
        return 0.0003 + 0.00002 * jnp.exp(0.095 * age)

    rates = {
        ("healthy", "sick"): rate(lambda t, d, age, term: 0.08 + 0.0004 * jnp.exp(0.085 * (age + t))),
        ("healthy", "lapsed"): rate(lambda t, d, age, term: jnp.where(t < 2, 0.12, 0.05)),
        ("healthy", "dead"): rate(lambda t, d, age, term: death(age + t)),
        ("sick", "healthy"): rate(lambda t, d, age, term: 0.1 + 12 * jnp.exp(-3 * d) * jnp.exp(-0.01 * (age + t - 40))),
        ("sick", "dead"): rate(lambda t, d, age, term: death(age + t) + 0.08 * jnp.exp(-0.5 * d)),
    }
    income = rate(
        lambda t, d, age, term: below(t, term) * 1.04**-t * 1.03 ** jnp.floor(t) * (below(d, 5.5) - below(d, 0.5))
    )
    payments = {
        "premium": cashflows.StateRate({"healthy": rate(lambda t, d, age, term: below(t, term) * 1.04**-t)}),
        "income": cashflows.StateRate({"sick": income}),
    }
    return rates, payments, None


def solver(product, steps, age, term):
    rates, payments, horizon = product(steps)
    space = jact.StateSpace(
        states=list(dict.fromkeys(state for move in rates for state in move)), transitions=list(rates)
    )
    model, declared = space.build(transitions=rates), space.cashflows(payments)
    horizon = horizon or int(np.ceil(term.max()))

    @jax.jit
    def premiums(age, term):
        values = model.solve(
            initial="healthy",
            horizon=horizon,
            steps_per_unit=steps,
            record_every=horizon * steps,
            probability=None,
            cashflows=declared,
            cashflow_views={"values": cashflows.Raw(terminal=True)},
            age=age,
            term=term,
        ).cashflows["values"]
        return sum(each for name, each in values.items() if name != "premium") / values["premium"]

    return lambda: np.asarray(premiums(age, term))


def main():
    task = json.load(sys.stdin)
    age, term, exact = (np.array(task[name]) for name in ("age", "term", "exact"))
    for steps in task["steps"]:
        solve = solver(globals()[task["product"]], steps, age, term)
        if (error := np.abs(solve() / exact - 1).max()) <= task["tolerance"]:
            break
    start = time.perf_counter()
    solve()
    print(json.dumps({"seconds": (time.perf_counter() - start) / len(age), "error": error, "steps": steps}))


if __name__ == "__main__":
    main()
