"""Read every file of the Society of Actuaries' table library, and judge each reading. Run it with `make sweep`.

The judge shares no code with the reader. It parses the XML itself, takes what each file means from the lists of
identities below, and asks the rate for every cell at the age and duration where that cell belongs. The lists are
model-labelled, from the files' titles, descriptions and comments. As they could share a mistake with the reader,
each rate must also pass tests of sense that use no label: `senseless` has those.
"""

import re
import sys
import warnings
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd

import msmodel as ms
from msmodel.files import read_rates

LOOK_UPS = {*range(1460, 1465), *range(1475, 1478), *range(1483, 1489), *range(2587, 2597)}  # cancer claim costs
LOOK_UPS |= {2808, 2809, 2835, 2855, 3139, 3140}  # factors
GENERATIONS, CONTINUANCE = {1577, 1578}, {2807, 2810}  # survivors by year of birth, and by duration of claim
MONTHLY = {1473: (1, 1, 1000), 1489: (1, 1, 1000), 2530: (1000,), 2531: (1000,)}  # and what each part is per
SELECT_BY_ATTAINED_AGE, ULTIMATE_BY_ISSUE_AGE = {2360, 2361, 2362, 2363}, {3601, 3602, 3603, 3604}
SELECT_FOR_ONE_YEAR = {811, 812, 842, 843, 851, 852, 2371, 2372, 2373}
DURATION_IS_AGE, UNITS_ONE_TOO_SHORT, AGES_FROM_TEN = {1630, 2252, 2253, 2254}, {2958}, {2829}
MISPRINTED_RISES = {2718, 2807, 2810, 2829}
LIGHTEST = {2955}  # K2012 for women: read as printed, with less mortality at 75 than the tests of sense allow
QUARTERLY = {1552, 1553, 1554, 2034, 2035, 2036, 2037}
BY_ELIMINATION_PERIOD, OPENS_WITH_INCIDENCE = {1478, 1481, 1482, 1491}, {1481, 1482, 1491}
YEARS = {"day": 1 / 365.25, "week": 7 / 365.25, "month": 1 / 12, "year": 1.0, "duration": 1.0}
# The two ends of the year of age that a row covers.
BASES = {"ANB|Age Nearest|Nearest Birthday": (-0.4, 0.4), "ALB|Age Last": (0.1, 0.9), "AXB|Age Next": (-0.9, -0.1)}


class File:
    def __init__(self, path):
        root = ElementTree.parse(path).getroot()
        self.path, self.number = path, int(root.findtext(".//TableIdentity"))
        self.content, self.parts = root.findtext(".//ContentType"), [*map(self.cells, root.findall("Table"))]
        texts = [root.findtext(".//TableName"), *(each.text or "" for each in root.iter("TableDescription"))][:3]
        said = ([ends for words, ends in BASES.items() if re.search(rf"(?i)\b({words})", text)] for text in texts)
        self.ends = next((found[0] for found in said if len(found) == 1), (0.1, 0.9))
        self.stated_ages = [re.findall(rf"(?i){end}imum age:? (\d+)", texts[-1]) for end in ("min", "max")]
        self.abridged = self.content == "Population Mortality" and len(self.parts) == 2
        self.holds = "probability"
        if self.number in LOOK_UPS or self.content.split()[-1] in ("Scale", "Factors", "Disability)"):
            self.holds = "value"
        elif self.number in GENERATIONS | CONTINUANCE or self.content == "Life Table":
            self.holds = "survivors"

    def cells(self, table):
        axes = [each.text.lower().rstrip("s").replace("duation", "duration") for each in table.iter("AxisName")]
        rows = [
            [*([axis.get("t")] if axis.get("t") else []), cell.get("t"), cell.text]
            for axis in table.find("Values")
            for cell in axis.iter("Y")
            if (cell.text or "").strip()
        ]
        cells = pd.DataFrame(np.array(rows, float), columns=[*axes[: len(rows[0]) - 1], "value"])
        if self.number in DURATION_IS_AGE:
            return cells.rename(columns={"duration": "age"})
        if self.number in AGES_FROM_TEN:
            return cells.assign(age=cells["age"] + 9)
        if self.number in UNITS_ONE_TOO_SHORT:
            return cells.rename(columns={"week": "month", "month": "year"})
        if self.number in GENERATIONS:
            return cells.rename(columns={name: "birth_year" if cells[name].min() > 1000 else "age" for name in axes})
        if self.number in OPENS_WITH_INCIDENCE and "month" in cells:
            return cells[cells["month"] > cells["month"].min()]
        return cells

    def readings(self):
        """The settings for each way in which the file can be used, and the parts that each takes."""
        every, own = range(len(self.parts)), {} if self.holds == "probability" else {"holds": self.holds}
        if self.number in MISPRINTED_RISES:
            own["allow_rises"] = True
        if self.number in UNITS_ONE_TOO_SHORT:
            own = {"columns": {"month": "week", "year": "month"}}
        if self.number in MONTHLY:
            return [({"part": n + 1, "period": "1 month", "per": MONTHLY[self.number][n]}, [n]) for n in every]
        if self.number in BY_ELIMINATION_PERIOD:
            return [({"part": [n + 1, 4]}, [n, 3]) for n in range(3)]
        alike = len({tuple(each.columns) for each in self.parts}) == 1 or all(each.shape[1] == 2 for each in self.parts)
        joined = self.abridged or self.holds == "survivors" or self.number in SELECT_FOR_ONE_YEAR
        if len(every) > 1 and alike and not joined:
            return [({**own, "part": n + 1}, [n]) for n in every]
        return [(own, [*every])]

    def placed(self, chosen):
        """Each cell with `age` at the start, the `time` since then at which it begins, and the `years` it spans."""
        found, period = [], 0
        for n in chosen:
            cells = self.parts[n].assign(time=0.0, years=1.0, ultimate=False)
            if self.number in SELECT_FOR_ONE_YEAR and n == 0:
                cells["duration"] = 1
            unit = next((name for name in YEARS if name in cells and cells[name].max() < 1000), None)
            if unit:
                quarters = self.number in QUARTERLY and unit == "month"
                first = 0 if quarters or self.holds == "survivors" or cells[unit].min() == 0 else 1
                cells["time"] = (cells.pop(unit) - first) * YEARS[unit]
                cells["years"] = 0.25 if quarters else YEARS[unit]
                cells = cells[cells["time"] >= 2] if self.number in QUARTERLY and unit == "year" else cells
                period = cells["time"].max() + 1
                if self.number in SELECT_BY_ATTAINED_AGE:
                    cells["age"] -= cells["time"]
            elif period:
                cells = cells.assign(time=period, ultimate=True)
                cells["age"] -= 0 if self.number in ULTIMATE_BY_ISSUE_AGE else period
            found.append(cells)
        cells = pd.concat(found, ignore_index=True)
        if (cells["years"] < 1).any():  # Thirteen weeks fall a few hours short of three months.
            starts = np.unique(cells["time"])
            gaps = np.diff(starts, append=np.nan)[np.searchsorted(starts, cells["time"])]
            cells["years"] = np.where((cells["years"] < 1) & (gaps > 0), gaps, cells["years"])
        return cells


def ask(rate, cells, offset=0.25):
    """The rate in the middle of each cell's duration."""
    time = (cells["time"] + cells["years"].clip(upper=1) / 2).to_numpy()
    start = cells.get("age", pd.Series(40, cells.index)).to_numpy() + offset
    at = {"issue_age": start, "time": time, "sojourn": time}
    at["age"] = start + time if not rate.variables.isdisjoint(at) else start
    return rate(**at, **{name: cells[name].to_numpy() + 0.5 for name in ("year", "birth_year") if name in cells})


def wrong_cells(file, rate, settings, chosen):
    cells = file.placed(chosen)
    values = cells["value"] / settings.get("per", 1)
    if file.abridged:  # The last band is open, so its probability of 1 gives no rate.
        cells["years"] = cells["age"].shift(-1) - cells["age"]
    elif file.number in MONTHLY:
        cells["years"] = 1 / 12
    elif file.holds == "survivors":
        along, each = ("time", "age") if file.number in CONTINUANCE else ("age", "birth_year")
        cells = cells.sort_values(along)
        later = cells.groupby(cells.get(each, 0 * cells["age"])).shift(-1)
        cells["years"], values = later[along] - cells[along], (1 - later["value"] / cells["value"]).fillna(1).clip(0)
    cells = cells.dropna(subset="years")
    for offset in file.ends:
        found = ask(rate, cells, offset)
        found = found if file.holds == "value" else -np.expm1(-found * cells["years"].to_numpy())
        if (wrong := ~np.isclose(found, values[cells.index], rtol=1e-8, atol=1e-12)).any():
            return f"{wrong.sum()} cells differ, such as {cells[wrong].iloc[0].to_dict()}: {found[wrong][0]:g}"
    return None


def senseless(file, rate):
    """What no table of its content should do, whatever its layout."""

    def force(age, time):
        try:
            return float(rate(age=age + time, issue_age=age, time=time, sojourn=time, year=2000, birth_year=1950))
        except ms.InputError:
            return np.nan

    if rate.variables == {"age"} and len(file.parts) == 1 and all(len(each) == 1 for each in file.stated_ages):
        ends = np.array(rate.ranges()["age"]) + np.array([0, -1]) - (file.ends[0] - 0.1)
        misses = ends - np.array(file.stated_ages, float).ravel()
        if abs(misses[0]) > 2 and abs(misses[0] - misses[1]) < 1.5:
            return f"ages {misses[0]:g} away from those described"
    if (
        re.search("Mortality|CSO|Life", file.content)
        and "Disab" not in file.content
        and "sojourn" not in rate.variables
    ):
        for age, (low, high) in {40: (1e-4, 0.04), 60: (6e-4, 0.1), 75: (3e-3, 0.25)}.items():
            if (
                not low < (found := force(age - 25, 25.25)) < high
                and found > 0
                and file.number not in {*MONTHLY, *LIGHTEST}
            ):
                return f"an intensity of death of {found:g} at {age}"
        if "issue_age" in rate.variables:
            steps = np.diff(np.log([force(50, time + 0.5) for time in range(2, 27)]))
            if (np.abs(steps) > np.log(2.2)).any():
                return "mortality that more than doubles or halves in a year"
    if "Termination" in file.content and "sojourn" in rate.variables and file.holds == "probability":
        for change in (0.25, 2, 3):  # where weeks give way to months, and months to years
            if abs(np.log(force(42, change + 0.01) / force(42, change - 0.01))) > np.log(3):
                return f"terminations that change threefold at {change} years"
    return None


def judge(file):
    """The outcome, and what was wrong if anything."""
    readings = file.readings()
    try:
        read_rates(file.path)
        outcome, readings = "read", [({}, [*range(len(file.parts))])]
    except ms.InputError as error:
        keys = [key for key in readings[0][0] if re.search(rf"\b{key} =", str(error))]
        if not keys:
            return "refused without its setting", str(error)
        outcome = f"asked for {keys[0]}"
    for settings, chosen in readings:
        try:
            rate = read_rates(file.path, **settings)
            fault = wrong_cells(file, rate, settings, chosen) or (file.holds != "value" and senseless(file, rate))
        except (ms.InputError, TypeError) as error:
            fault = str(error)
        if fault:
            return "misread" if outcome == "read" else "not settled by its setting", f"{settings} {fault}"
    return outcome, None


def am92_annuities(folder):
    """The annuities-due at 4% for age 40, which the Institute and Faculty's tables print as 20.009 and 20.005."""
    pension = {"while_in": ["alive"], "amount": 1, "frequency": "annual", "timing": "advance"}
    terms = ms.Contract(to_age=121, benefits={"pension": pension}), pd.DataFrame({"age": [40]}), ms.Basis(interest=0.04)
    models = [ms.Model({"alive -> dead": read_rates(folder / "t2360.xml", part=part)}) for part in (None, 2)]
    return [round(ms.price(model, *terms).premiums["single_premium"].item(), 3) for model in models]


def main(folder, *numbers):
    warnings.simplefilter("ignore")
    folder, outcomes, faults = Path(folder), Counter(), 0
    for path in [folder / f"t{number}.xml" for number in numbers] or sorted(folder.glob("t*.xml")):
        outcome, fault = judge(File(path))
        outcomes[outcome] += 1
        if fault:
            faults += 1
            print(f"{path.name}: {outcome}: {fault[:300]}", flush=True)
    for outcome, count in [*outcomes.most_common(), ("in all", outcomes.total())]:
        print(f"{count:>5}  {outcome}")
    print("AM92 annuities-due, select and ultimate:", annuities := am92_annuities(folder))
    return int(faults > 0 or annuities != [20.009, 20.005])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
