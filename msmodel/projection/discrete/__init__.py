"""The stepped engine: monthly and annual clocks, and fine steps that stand for continuous time.

`states` expands the model's states by what a life must remember. `quantities` says what a step's hazards and amounts
are, and `sheets` tabulates them. `graph` wires both into the recursions of `engine/steps.py`, which `batches` runs.
"""

from msmodel.projection.discrete.solver import present_values, profiles, surplus

__all__ = ["present_values", "profiles", "surplus"]
