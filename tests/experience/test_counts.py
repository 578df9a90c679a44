import numpy as np
import pandas as pd
import pytest

from msmodel.errors import InputError, ModelWarning
from msmodel.experience import crude_rates, read_counts
from msmodel.experience.plots import plot_crude, plot_exposure

STATES = ("healthy", "long term sick", "dead")
MOVES = [("healthy", "long term sick"), ("healthy", "dead")]


@pytest.fixture
def read(tmp_path):
    def read(*rows, header="from,to,age,events,exposure", **settings):
        (tmp_path / "counts.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
        return read_counts(tmp_path / "counts.csv", STATES, MOVES, **settings)

    return read


@pytest.mark.parametrize(
    ("written", "age", "width"),
    [("40", 40, 1), ("40.0", 40, 1), ("40.5", 40.5, 1), ("40-40", 40, 1)]
    + [(band, 20, 5) for band in ("20-24", "20 \u2013 24", "20 to 24", '"[20, 25)"')],
)
def test_an_age_gives_the_start_and_width_of_its_band(read, written, age, width):
    assert read(f"healthy,dead,{written},1.5,10").values.tolist() == [["healthy", "dead", age, width, 1.5, 10]]


def test_states_and_headers_match_however_they_are_spelt(read):
    counts = read(
        " Healthy ,LONG-TERM SICK,40,1,10,F", header="From,To,Age,Claims,Exposure,Sex", columns={"events": "claims"}
    )
    assert counts.loc[0, ["from", "to", "events", "sex"]].tolist() == ["healthy", "long term sick", 1, "F"]


def test_the_table_that_we_write_reads_back(read):
    counts = read("healthy,dead,20-24,1,10", "healthy,dead,25-34,2,10")
    header, *rows = counts.to_csv(index=False).splitlines()
    pd.testing.assert_frame_equal(read(*rows, header=header), counts)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("Healthy,ded,41,1,10", '"Healthy" -> "ded" names no state of this study. Did you mean "dead"'),
        (",dead,41,1,10", "from is empty"),
        ("dead,healthy,41,1,10", "is not a move of this study"),
        ("healthy,dead,85+,1,10", "has no upper end"),
        ("healthy,dead,-1,1,10", "is neither an age"),
        ("healthy,dead,49-45,1,10", "must end after it starts"),
        ("healthy,dead,1984,1,10", "beyond 150"),
        ("healthy,dead,25-30,1,10", "includes the age at which the next band starts"),
        ("healthy,dead,41,,10", "events is empty"),
        ("healthy,dead,41,1,-10", "exposure is -10"),
        ("healthy,dead,41,1,ten", "not a number"),
        ("healthy,dead,41,2,0", "2 events but no exposure"),
    ],
)
def test_a_bad_row_is_named_by_its_place_in_the_file(read, row, message):
    with pytest.raises(InputError, match=f"^counts.csv, row 4: .*{message}"):
        read("healthy,dead,30-35,1,10", "", row)


@pytest.mark.parametrize(
    ("rows", "message", "kept"),
    [
        (["healthy,dead,40,1,10"] * 2, "row 3: an earlier row", 2),
        (["healthy,dead,40,1,10", "dead,healthy,40,0,0"], "left out 1 of the rows", 1),
        ([f"healthy,dead,{age},1,10" for age in (20, 25, 30)], "write them as 20-24", 3),
    ],
)
def test_doubtful_rows_are_pointed_out(read, rows, message, kept):
    with pytest.warns(ModelWarning, match=message):
        assert len(read(*rows)) == kept


def test_subtotals_of_a_covariate_are_pointed_out(read):
    rows = [f"healthy,dead,40,1,10,{sex}" for sex in ("f", "m", "All")]
    with pytest.warns(ModelWarning, match='row 4: sex is "All"'):
        read(*rows, header="from,to,age,events,exposure,sex")


def test_crude_rates_allow_no_events_and_no_exposure(read):
    crude = crude_rates(read("healthy,dead,40,0,100", "healthy,dead,41,0,0", "healthy,dead,42-46,4,50"))
    np.testing.assert_allclose(crude.loc[0, ["crude", "lower", "upper"]].tolist(), [0, 0, -np.log(0.025) / 100])
    assert crude.loc[1, ["crude", "lower", "upper"]].isna().all()
    assert plot_crude(crude, STATES).axes[0].lines[0].get_xydata().tolist() == [[44.5, 0.08]]
    assert [bar.get_height() for bar in plot_exposure(crude, STATES).axes[0].patches] == [100, 0, 10]
