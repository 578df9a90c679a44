import math

import pandas as pd
import pytest

import msmodel as ms
from msmodel.graduation import graduate
from msmodel.model import RateTable
from msmodel.report import exhibits, running
from msmodel.report.step import collected_warnings

CELLS = pd.DataFrame({"age": range(40, 50), "events": 20, "exposure": 1000, "rate": 0.02})
FIT = graduate(CELLS.drop(columns="rate"), "constant", extend=True)
TABLE = RateTable(CELLS[["age", "rate"]], holds="intensity", extend=True)


@pytest.mark.parametrize(
    ("rate", "term", "warned"), [(FIT, 10, False), (FIT, 11, False), (FIT, 20, True), (TABLE, 20, True)]
)
def test_the_share_of_a_price_that_rests_on_extension(capsys, rate, term, warned):
    """With one constant rate the reserve is 0, so each age weighs as its discounted survival."""
    contract = ms.Contract(term=term, benefits={"death": {"on": "alive -> dead", "amount": 1000}})
    with collected_warnings() as cautions:
        given = ms.Model({"alive -> dead": rate}), contract, running({"age": [40]}, 1), ms.Basis(interest=0)
        exhibits.extended_rates(*given)._ipython_display_()
    share, said = 1 - math.expm1(-0.2) / math.expm1(-0.02 * term), capsys.readouterr().out
    assert said.startswith(f"{share:.0%} of") if term > 10 else not said
    assert any("extended past their data" in text for text in cautions) == warned
