import pandas as pd
import pytest

import msmodel as ms
from msmodel.errors import InputError
from msmodel.generator import dash_grimshaw


def test_it_recovers_the_mortality_of_healthy_and_ill_lives_from_their_population():
    healthy, excess = 0.004, 0.08
    model = ms.Model({"well -> ill": 0.02, "well -> dead": healthy, "ill -> dead": healthy + excess})
    lives = ms.project(model, pd.DataFrame({"age": [40]}), 20).occupancy.query("time > 0")
    lives = lives.pivot(index="time", columns="state", values="probability")
    prevalence = lives["ill"] / (lives["ill"] + lives["well"])
    mortality = healthy + excess * prevalence
    split = dash_grimshaw(mortality, excess * prevalence / mortality, prevalence=prevalence)
    assert split["healthy"].to_numpy() == pytest.approx(healthy)
    assert split["ill"].to_numpy() == pytest.approx(healthy + excess)


def test_brinks_table_54_at_age_40_and_its_parts_add_up():
    split = dash_grimshaw(8.2, 0.55, covered=0.41 * (1 - 0.37), survivors=0.7).iloc[0]
    assert split[["healthy", "covered", "early", "late", "other"]].round(1).tolist() == [3.7, 2.1, 0.6, 1.5, 2.4]
    assert split[["healthy", "early", "late", "other"]].sum() == pytest.approx(8.2)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"share": 55}, "share is 55 at age 40. A share lies between 0 and 1"),
        ({"share": 0.5, "covered": [0.4, 0.6]}, "covered is 0.6 at age 50"),
        ({"share": pd.Series({40: 0.5})}, "share is missing at .* 50"),
        ({"share": [0.5, 0.5, 0.5]}, "numbers for the same ages"),
        ({"share": 0.5, "prevalence": 0}, "no ill lives"),
    ],
)
def test_bad_input_is_refused(inputs, message):
    with pytest.raises(InputError, match=message):
        dash_grimshaw(pd.Series([0.001, 0.002], pd.Index([40, 50], name="age")), **inputs)
