"""One study's audit: it is drawn, priced, and put through some of the checks that apply to it."""

import time
import traceback
from pathlib import Path
from random import Random

from msmodel.errors import InputError
from msmodel.projection.discrete.states import TooManyStatesError
from tests.audit.invariants import INVARIANTS, Case
from tests.audit.invariants.case import stated_error
from tests.audit.results import Fault, remarks_into
from tests.audit.studies import draw

CHECKS_A_STUDY = 2


def audit(seed, folder, only=None, but=()):
    """The CPU seconds of each check that was made, and the faults. A refusal of a drawn study is a fault too.

    The checks are those whose names hold the text `only`, and are not in `but`.
    """
    draft, remarks, made, faults = draw(seed), set(), {}, []
    try:
        with remarks_into(remarks):
            case = Case(draft, folder)
            _ = case.prices
    except Exception as error:
        return made, [_described("the study", error)]
    case.remarks, case.exact = remarks, case.exact + stated_error(remarks)  # A miss is allowed as far as it warns.
    # A random order in which each check comes early in proportion to its weight.
    order = sorted(INVARIANTS, key=lambda check: draft.random.expovariate(INVARIANTS[check]))
    for check in (each for each in order if (only or "") in each.__name__ and each.__name__ not in but):
        started, case.random = time.process_time(), Random(f"{seed} {check.__name__}")
        try:
            with remarks_into(remarks):
                if check(case) is False:
                    continue
        except TooManyStatesError:  # A stated limit. The check is counted apart, and not as made.
            made[f"{check.__name__}: refused, with too many clocks"] = time.process_time() - started
            break
        except Exception as error:
            faults.append(_described(check.__name__, error))
        made[check.__name__] = time.process_time() - started
        if len(made) == CHECKS_A_STUDY:
            break
    return made, faults


def _described(name, error):
    if isinstance(error, Fault | InputError):
        return f"{name}: {'refused: ' * isinstance(error, InputError)}{error}"
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{name}: {error!r:.200} in {place.name}, {Path(place.filename).name}:{place.lineno}"
