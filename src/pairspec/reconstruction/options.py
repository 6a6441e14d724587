"""The options of reconstruction."""

from dataclasses import dataclass
from typing import Annotated, Required, TypedDict

from pairspec.base import InputError, one_of, positive
from pairspec.options import Option

CONVENTIONS = "recsym", "reciso"
SMOOTHING, RANDOM_FACTOR = 15.0, 10.0
_BIASES = 0.2, 20.0  # every tracer of the large-scale structure has a bias within this range
_MOST_GROWTH = 1.5  # f is about Ω_m(z)^0.55, and so it is near 1 at most


class ReconstructionOptions(TypedDict, total=False):
    """Each of these is a keyword, a flag, and a key of a config's `reconstruction`."""

    bias: Required[Annotated[float, Option("The linear bias b of the galaxies.")]]
    growth_rate: Required[
        Annotated[
            float,
            Option("The growth rate f at their redshift, such as 0.8. In real space it is 0."),
        ]
    ]
    smoothing: Annotated[
        float,
        Option("The σ of the Gaussian that smooths the density, in Mpc/h.", default=SMOOTHING),
    ]
    convention: Annotated[
        str,
        Option(
            "recsym moves the randoms as it moves the galaxies, and so keeps the linear redshift "
            "distortions. reciso removes them.",
            default=CONVENTIONS[0],
            choices=CONVENTIONS,
        ),
    ]
    random_factor: Annotated[
        float | None,
        Option(f"In a box, the shifted randoms for each galaxy. By default {RANDOM_FACTOR:g}."),
    ]


@dataclass(frozen=True)
class Settings:
    """The `ReconstructionOptions`, checked and with their defaults."""

    bias: float
    growth_rate: float
    smoothing: float = SMOOTHING
    convention: str = CONVENTIONS[0]
    random_factor: float | None = None

    def __post_init__(self) -> None:
        if positive(self.growth_rate, "growth_rate", or_zero=True) > _MOST_GROWTH:
            raise InputError(
                f"growth_rate is f = d ln D / d ln a, such as 0.8, not {self.growth_rate:g}"
            )
        if not _BIASES[0] <= positive(self.bias, "bias") <= _BIASES[1]:
            raise InputError("bias must be from {:g} to {:g}, not {:g}".format(*_BIASES, self.bias))
        positive(self.smoothing, "smoothing")
        one_of(self.convention, "convention", CONVENTIONS)
        if self.random_factor is not None and positive(self.random_factor, "random_factor") < 1:
            raise InputError(f"random_factor must be at least 1, not {self.random_factor:g}")

    def __str__(self) -> str:
        numbers = f"b = {self.bias:g}, f = {self.growth_rate:g}"
        return f"{self.convention}, with {numbers} and a smoothing of {self.smoothing:g} Mpc/h"

    def randoms_for(self, galaxies: int) -> int:
        """Returns the number of shifted randoms in a box."""
        return round((self.random_factor or RANDOM_FACTOR) * galaxies)

    def check(self, in_box: bool) -> None:
        """Refuses an option that this geometry would ignore."""
        if self.random_factor is not None and not in_box:
            raise InputError("random_factor is for a box: a survey shifts its own randoms")
