"""The handover between notebooks that run one at a time, as in JupyterLab, through the folder `out` that they share.

Only fits can be written as data. A later step is warned of any other change.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

from msmodel import bundled
from msmodel.display import Sentence
from msmodel.errors import InputError, warn
from msmodel.graduation import Fit, load_fits, save_fits
from msmodel.model import Rate
from msmodel.report.display import emit
from msmodel.report.staging import sha256
from msmodel.study import Study

_FOLDER = "handed_on"


def write(out: Path, step: str, study: Study, rates: Mapping[str, Rate], others: list[str]) -> None:
    """Record the `rates` that a step replaced, and the names of the `others` that it changed."""
    record, saved = _paths(out, step)
    record.parent.mkdir(parents=True, exist_ok=True)
    fits = {name: rate for name, rate in rates.items() if isinstance(rate, Fit)}
    others = [*others, *(f"rate of {name}" for name in rates if name not in fits)]
    if fits:
        save_fits((load_fits(saved) if saved.exists() else {}) | fits, saved)
    earlier = json.loads(record.read_text(encoding="utf-8"))["others"] if record.exists() else []
    content = {"step": step, "study": _digest(study), "others": list(dict.fromkeys([*earlier, *others]))}
    record.write_text(json.dumps(content), encoding="utf-8")


def read(out: Path, step: str, study: Study) -> Study:
    """The study with the fits that earlier steps handed on. What this step handed on when it last ran is forgotten."""
    for path in _paths(out, step):
        path.unlink(missing_ok=True)
    order = [path.stem[3:] for path in sorted((bundled.root() / "notebooks").glob("[0-9][0-9]_*.ipynb"))]
    for earlier in order[: order.index(step)] if step in order else order:
        path, saved = _paths(out, earlier)
        if not path.exists():
            continue
        try:
            record = json.loads(path.read_text(encoding="utf-8"))
            current, others = record["study"] == _digest(study), record["others"]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged. Run the {earlier} step again, or delete the file.") from None
        if not current:
            warn(f"The study has changed since the {earlier} step ran, so its edits are not used. Run it again.")
            continue
        if saved.exists():
            study = study.with_fits(fits := load_fits(saved))
            words = Sentence("This step uses the {step} step's fits of {names}.", step=earlier, names=list(fits))
            emit(words._repr_mimebundle_(), handed=True)
        if others:
            warn(
                f"The {earlier} step changed the {' and the '.join(others)}, and this step does not follow it. "
                "Notebooks that run one at a time hand on only fits; msmodel run hands on everything."
            )
    return study


def _paths(out: Path, step: str) -> tuple[Path, Path]:
    name = "".join(letter if letter.isalnum() else "_" for letter in step)
    return out / _FOLDER / f"{name}.json", out / _FOLDER / f"{name}.fits.json"


def _digest(study: Study) -> str:
    facts = [json.dumps(study.overrides, default=str), *map(sha256, study.inputs)]
    return hashlib.sha256("".join(facts).encode()).hexdigest()
