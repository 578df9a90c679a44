"""The semi-Markov solver: rates, amounts and claim conditions that depend on the time spent in a state.

Let W_j(s) be the value, discounted by v, of entering state j at time s. It solves the renewal equation

    W_j(s) = integral from s to T of S_j(s, t) [v(t) b_j + sum_k mu_jk (v(t) b_jk + W_k(t))] dt,

where S_j(s, t) = exp(-integral from s to t of sum_k mu_jk) is the probability of staying, and each mu and b is read at
time t and sojourn t - s. `states` adds what a life must remember to the states, `mesh` cuts time into panels, `stays`
takes the integrals, and `cohort` solves the equation backwards from T. Start with `CohortSolver.values`.
"""

from msmodel.projection.semimarkov.solver import occupancy_by_sojourn, present_values, profiles

__all__ = ["occupancy_by_sojourn", "present_values", "profiles"]
