import datetime
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msmodel as ms
from msmodel.experience import exposure, split_exposure

DEATH = [("alive", "dead")]
pytestmark = pytest.mark.filterwarnings("ignore:.*rows were excluded")


def dated(born, start, end, to="dead", issued=None):
    dates = {"birth_date": born, "start_date": start, "end_date": end, "issue_date": issued or start}
    frame = pd.DataFrame({name: np.array([date], "datetime64[s]") for name, date in dates.items()})
    return frame.assign(**{"from": "alive", "to": to, "entered_date": frame["start_date"]})


def aged(*stays):
    return pd.DataFrame([("alive", *stay) for stay in stays], columns=["from", "start_age", "end_age", "to"])


def test_a_reversible_history_agrees_with_pyears_of_r_in_every_cell():
    split = {"age": 10, "year": 4, "sojourn": [0, 0.25, 1, 20]}
    study = ms.load_study("sickness_histories", {"data.0.split": split, "data.0.anniversaries": False})
    keys = ["from", "to", "age", "year", "sojourn", "sex"]
    theirs = pd.read_csv(Path(__file__).with_name("pyears.csv")).set_index(keys).sort_index()
    ours = study.experience.merge(theirs.reset_index()[keys[:2]].drop_duplicates()).set_index(keys).sort_index()
    assert ours.index.tolist() == theirs.index.tolist()
    assert ours["events"].tolist() == theirs["events"].tolist()
    np.testing.assert_allclose(ours["exposure"], theirs["exposure"], rtol=1e-12)


AWKWARD = st.builds(
    lambda year, month, back: datetime.date(year, month, 1) - datetime.timedelta(back),
    st.sampled_from([1999, 2000, 2001, 2003, 2004]),
    st.sampled_from([1, 2, 3, 3, 3, 5, 9]),
    st.integers(0, 3),
)
DATES = AWKWARD | st.dates(datetime.date(1999, 1, 1), datetime.date(2005, 1, 1))


def months_completed(origin, day):
    """Counted on the calendar: a month is complete on the same day number, or on a shorter month's last day."""
    at_month_end = (day + datetime.timedelta(1)).day == 1
    return 12 * (day.year - origin.year) + day.month - origin.month - (day.day < origin.day and not at_month_end)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(DATES, min_size=4, max_size=4).map(sorted))
def test_each_day_falls_in_the_cell_that_the_calendar_gives_across_leap_days_and_month_ends(dates):
    born, issued, start, end = dates
    found = split_exposure(dated(born, start, end, issued=issued), DEATH, {"time": "1 month", "year": 1})
    days = [start + datetime.timedelta(each) for each in range((end - start).days)]
    cells = [(months_completed(born, day) // 12, months_completed(issued, day), day.year) for day in days or [start]]
    keys = list(zip(found["age"], (12 * found["time"]).round(), found["year"], strict=True))
    assert dict(zip(keys, found["exposure"] * 365.25, strict=True)) == pytest.approx(
        Counter(cells) if days else {cells[0]: 0}
    )
    assert [key for key, events in zip(keys, found["events"], strict=True) if events] == [cells[-1]]


@settings(derandomize=True, max_examples=25, deadline=None)
@given(
    st.lists(st.lists(DATES, min_size=3, max_size=3).map(sorted), min_size=1, max_size=5),
    st.dictionaries(st.sampled_from(exposure.SCALES), st.sampled_from([1, 5, 0.1, "13 weeks", [0.3, 2]])),
)
def test_split_exposure_sums_to_the_total_whatever_the_bands(lives, split):
    stays = pd.concat([dated(*life) for life in lives])
    found = split_exposure(stays, DEATH, split)
    assert found["exposure"].sum() == pytest.approx(sum((end - start).days for _, start, end in lives) / 365.25)
    assert found["events"].sum() == len(lives)


def test_a_death_on_a_birthday_counts_at_the_age_that_holds_the_last_exposure():
    found = split_exposure(dated("1960-02-29", "2019-06-01", "2020-02-29"), DEATH)
    assert found[["age", "events"]].values.tolist() == [[59, 1]]


def test_a_stay_of_no_length_counts_its_event():
    found = split_exposure(aged((40, 40, "dead"), (40, 40.5, "")), DEATH)
    assert found[["age", "events", "exposure"]].values.tolist() == [[40, 1, 0.5]]


def test_rounding_noise_makes_no_sliver_of_a_cell():
    stays = aged((40.1, 43.1, "dead")).assign(start_time=0.0)
    found = split_exposure(stays, DEATH, ["time"]).groupby("time")[["events", "exposure"]].sum()
    np.testing.assert_allclose(found, [[0, 1], [0, 1], [1, 1]])


def test_chunks_and_a_full_table_of_cells_lose_nothing(monkeypatch):
    random = np.random.default_rng(0)
    start = random.uniform(20, 60, 30_000)
    stays = aged(*zip(start, start + 20, ["dead"] * len(start), strict=True)).assign(policy=np.arange(len(start)))
    monkeypatch.setattr(exposure, "_CHUNK", 20_000)
    found = split_exposure(stays, DEATH, covariates=["policy"]).groupby("policy")[["events", "exposure"]].sum()
    np.testing.assert_allclose(found, np.tile([1, 20], (len(start), 1)))


@pytest.mark.parametrize(
    ("split", "message"),
    [(["sex"], "no time scale"), ({"age": 0}, "above 0"), ({"age": [5, 1]}, "must rise"), (["year"], "start_year")],
)
def test_a_split_that_cannot_be_made_is_refused(split, message):
    with pytest.raises(ms.InputError, match=message):
        split_exposure(aged((40, 41, "")), DEATH, split)


def test_unchecked_stays_are_refused_rather_than_miscounted():
    with pytest.raises(ms.InputError, match="ends before it starts"):
        split_exposure(aged((41, 40, "")), DEATH)
    with pytest.raises(ms.InputError, match="1800"):
        split_exposure(dated("1654-01-01", "2000-01-01", "2001-01-01"), DEATH)
