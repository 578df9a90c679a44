"""Random factors on what benefits pay, as where costs are reimbursed and their utilisation is uncertain."""

from collections.abc import Sequence

import numpy as np

from msmodel.errors import InputError
from msmodel.model.rates import Floats


class UncertainAmounts:
    """Factors with a mean of 1 on some benefits. Prices and reserves stay on the amounts that the contract states.

    Parameters
    ----------
    benefits
        The names of the benefits, which share each scenario's factor.
    sd
        Makes that factor lognormal, with this standard deviation of its logarithm.
    utilisation, strength
        Instead make it a Beta-distributed share of the most that can be claimed, over its mean. `utilisation` is the
        share that the stated amounts assume, and it is as uncertain as if seen on `strength` claims.
    claim_sd
        Gives each stay in claim, or each lump sum, a further lognormal factor of its own.

    >>> UncertainAmounts("care", utilisation=0.8, strength=400).describe()
    'utilisation of 80%, Beta with a sample strength of 400'
    """

    def __init__(
        self,
        benefits: str | Sequence[str],
        sd: float = 0,
        utilisation: float | None = None,
        strength: float | None = None,
        claim_sd: float = 0,
    ) -> None:
        self.benefits = (benefits,) if isinstance(benefits, str) else tuple(benefits)
        self.sd, self.utilisation, self.strength, self.claim_sd = sd, utilisation, strength, claim_sd
        if not self.benefits:
            raise InputError("benefits is empty. Name the benefits whose amounts are uncertain.")
        if not (0 <= sd <= 3 and 0 <= claim_sd <= 3):
            raise InputError("sd and claim_sd are those of a factor's logarithm, from 0 to 3. Write 10% as 0.1.")
        if (utilisation is None) != (strength is None):
            raise InputError("utilisation and strength go together, as in utilisation = 0.8, strength = 400.")
        if utilisation is not None and not (0 < utilisation < 1 and (strength or 0) >= 1):
            raise InputError("utilisation is a share between 0 and 1, and strength a number of claims of at least 1.")
        if sd and utilisation:
            raise InputError("give sd or utilisation, not both. Give each source of doubt its own name.")
        if not (sd or utilisation or claim_sd):
            raise InputError("nothing is uncertain. Give sd, claim_sd, or utilisation and strength.")

    def draw(self, random: np.random.Generator, scenarios: int) -> Floats:
        """Each scenario's factor. The first scenarios are the same however many are asked for."""
        if (mean := self.utilisation) and self.strength:
            return random.beta(self.strength * mean, self.strength * (1 - mean), scenarios) / mean
        return np.exp(self.sd * random.standard_normal(scenarios) - self.sd**2 / 2)

    def describe(self) -> str:
        parts = [f"a lognormal factor with an sd of {self.sd:.3g}"] if self.sd else []
        if self.utilisation:
            parts.append(
                f"utilisation of {100 * self.utilisation:g}%, Beta with a sample strength of {self.strength:,.0f}"
            )
        if self.claim_sd:
            parts.append(f"a lognormal factor for each claim, with an sd of {self.claim_sd:.3g}")
        return ", and ".join(parts)
