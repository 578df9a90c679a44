import pytest

import msmodel as ms
from msmodel.errors import InputError

STUDY = """
states = ["well", "ill", "other", "dead"]
[parameters]
chosen = ["cancer"]
[[data]]
kind = "causes"
file = "causes.csv"
[transitions]
"well -> ill" = { fit = "constant", causes = "chosen" }
"well -> other" = { fit = "constant", move = "well -> ill", causes_except = "chosen" }
"ill -> dead" = 0.1
"""
# Lung has no row at 41, where it had no events.
ROWS = """from,to,cause,group,age,events,exposure
well,ill,Breast,Cancer,40,4,1000
well,ill,breast,cancer,41,8,3000
well,ill,lung,cancer,40,2,1000
well,ill,Heart attack (MI),,40,1,1000
well,ill,Heart attack (MI),,41,3,3000
"""


@pytest.fixture
def load(tmp_path):
    def load(overrides=None, rows=ROWS, study=STUDY):
        (tmp_path / "causes.csv").write_text(rows)
        (tmp_path / "study.toml").write_text(study)
        return ms.load_study(tmp_path, overrides)

    return load


def rates(study):
    return study.model.generator(age=40.5).loc["well", ["ill", "other"]].tolist()


@pytest.mark.parametrize(
    ("chosen", "events"),
    [
        (["cancer"], 14),
        (["lung"], 2),
        (["Cancer", "breast"], 14),
        ("lung, heart attack (mi)", 6),
        (["all"], 18),
        ([], 0),
    ],
)
def test_a_set_of_causes_and_its_complement_share_the_whole_rate(load, chosen, events):
    assert rates(load({"parameters.chosen": chosen})) == pytest.approx([events / 4000, (18 - events) / 4000])


def test_the_exposure_counts_once_however_many_causes_share_it(load):
    study = load({'transitions."well -> ill"': {"fit": "constant"}})
    assert study.experience[["events", "exposure"]].sum().tolist() == [18, 4000]
    assert rates(study)[0] == pytest.approx(18 / 4000)


def test_each_cause_is_fitted_once_and_listed(load):
    study = load()
    assert list(study.fits) == ["well -> ill: breast", "well -> ill: lung", "well -> other: heart_attack_mi"]
    assert set(study.with_overrides({"parameters.chosen": ["lung"]}).fits.values()) == set(study.fits.values())


def test_causes_of_entry_pool_their_lives(load):
    rows = "from,to,cause,age,events,exposure\nill,dead,a,40,1,10\nill,dead,b,40,2,90\nill,dead,c,40,50,100\n"
    moves = {"well -> ill": 0.1, "well -> other": 0.1}
    changes = {"data.0.cause_of": "entry", 'transitions."ill -> dead"': {"fit": "constant", "causes": ["a", "b"]}}
    study = load({"transitions": moves, **changes}, rows)
    assert study.model.generator(age=40.5).loc["ill", "dead"] == pytest.approx(3 / 100)
    assert study.experience["exposure"].sum() == 200


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"overrides": {"parameters.chosen": ["canser"]}}, '"canser" names no cause .* Did you mean "cancer"'),
        ({"rows": ROWS.replace("2,1000", "2,900")}, 'causes.csv.*at age 40 the exposure of "lung" is 900'),
        ({"rows": ROWS.replace("lung", "")}, "cause is empty at age 40"),
        ({"rows": ROWS.replace("lung", "All")}, "count twice"),
        ({"rows": ROWS.replace("Heart attack (MI)", "cancer")}, '"cancer" names a group'),
        ({"rows": ROWS.replace("cause", "condition")}, 'needs a column "cause"'),
        ({"overrides": {"data.0.kind": "counts"}}, 'no data by cause.*kind = "causes"'),
        ({"study": STUDY + '[[data]]\nkind = "counts"\nfile = "causes.csv"'}, "all in one file"),
        ({"study": STUDY.replace('causes = "chosen"', 'causes = "all", causes_except = "lung"')}, "not both"),
    ],
)
@pytest.mark.filterwarnings("ignore::msmodel.errors.ModelWarning")
def test_bad_input_is_refused(load, changes, message):
    with pytest.raises(InputError, match=message):
        _ = load(**changes).model
