"""Fill a state's table of hazards, [scenario, place, column], in the layout that `lives.HazardTables` describes."""

import numpy as np

from msmodel.engine.compiled import Floats, Integers, kernel

_CERTAIN = 1e4  # a hazard within one band. More would cost the cumulative table its precision.


@kernel
def hazard_table(ways: Floats, places: Integers, size: int) -> Floats:
    """From `ways[way, scenario, band]`, whose bands stand at these rising `places` of `size` in all."""
    table = np.zeros((ways.shape[1], size, 1 + len(ways)))
    for scenario in range(len(table)):
        so_far, band = 0.0, 0
        for place in range(size):
            table[scenario, place, 0] = so_far
            if band < len(places) and places[band] == place:
                total = 0.0
                for way in range(len(ways)):
                    total += ways[way, scenario, band]
                kept = _CERTAIN / total if total > _CERTAIN else 1.0
                for way in range(len(ways)):
                    table[scenario, place, 1 + way] = kept * ways[way, scenario, band]
                so_far, band = so_far + kept * total, band + 1
    return table
