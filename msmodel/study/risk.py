"""The `[risk]` section of a study."""

from pydantic import Field

from msmodel.model.description import Description


class RiskSection(Description):
    simulations: int = Field(200, ge=1)
    seed: int = Field(1, ge=0)
