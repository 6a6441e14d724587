"""What pairspec needs to know of a statistic, and the options that several statistics share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

import numpy as np

from pairspec.bins import FORMS, BinSpec, Ells, as_any_ells, as_ells
from pairspec.counting.options import CountOptions
from pairspec.estimators.binned import Binned
from pairspec.estimators.correction import PHI_METHODS
from pairspec.estimators.measurement import Measurement
from pairspec.options import Option, options_of
from pairspec.plan import rules

DEFAULT_ELLS = (0, 2, 4)

R0: TypeAlias = Annotated[
    float, Option("The truncation radius of the window W (Eq. 3.1), in Mpc/h.", limits={"gt": 0})
]
R0dk: TypeAlias = Annotated[
    float | None,
    Option("Lower each bin's R0 to this number over the bin's width (§6.1).", limits={"gt": 0}),
]
KBins: TypeAlias = Annotated[BinSpec, Option(f"The bins in k, in h/Mpc: {FORMS}.", "BINS")]
RBins: TypeAlias = Annotated[BinSpec, Option(f"The bins in r, in Mpc/h: {FORMS}.", "BINS")]
EvenElls: TypeAlias = Annotated[
    Ells, Option("The multipoles: even numbers up to 8.", default=DEFAULT_ELLS, parse=as_ells)
]
AnyElls: TypeAlias = Annotated[
    Ells,
    Option(
        "The multipoles: up to 8. Odd ones need two tracers, or in a survey los firstpoint.",
        default=DEFAULT_ELLS,
        parse=as_any_ells,
    ),
]
Phi: TypeAlias = Annotated[
    str, Option("How the survey correction Φ is fitted.", default="spline", choices=PHI_METHODS)
]


@dataclass(frozen=True, eq=False)
class Statistic:
    """Describes one statistic to the command line, the files, the plots and the workflow.

    Attributes:
        name: The name of its command, of its folder in a workflow, and of its stored product.
        config_key: The key under which a config lists its requests.
        title: Its name in a sentence.
        options: A `TypedDict` that adds the options of a request to `CountOptions`.
        estimator: Takes the bins, and then the other options of a request by name. It returns an
            object with the methods of `Estimator`, or for histograms a `BinnedEstimator`.
        result: The class of its results. The bins are the option named `result.variable`.
        latex: Its symbol in a plot.
        plot_power: A plot shows the multipoles times this power of k or r.
        plot_unit: The unit of that product, in LaTeX.
        points: 2 if it counts pairs. 3 if it counts triples, and so has two bins in each value.
        may_have: A feature of some requests, which lifts refusals that the others meet.
        is_map: Whether a plot shows it as a map over its bins and slices, and not as curves.
        truncated: Whether its results have a truncation radius, `r0`.
        header: Takes a result, and returns what the header of a text file should add.
    """

    name: str
    config_key: str
    title: str
    options: Any
    estimator: Callable[..., Any]
    result: type[Measurement]
    latex: str
    plot_power: int = 2
    plot_unit: str = r"h^{-2}\,\mathrm{Mpc}^2"
    points: int = 2
    may_have: str = ""
    is_map: bool = False
    truncated: bool = False
    header: Callable[[Any], dict[str, object]] = lambda result: {}

    @property
    def request_options(self) -> dict[str, Option]:
        """The options that make a request, such as the bins. They are not about counting."""
        counting = options_of(CountOptions)
        return {name: x for name, x in options_of(self.options).items() if name not in counting}

    @property
    def features(self) -> set[str]:
        """What the `rules` must know of every request for this statistic."""
        has = {rules.TRIPLES: self.points == 3, rules.HISTOGRAMS: issubclass(self.result, Binned)}
        return {feature for feature in has if has[feature]}

    def refuses(self, option: str) -> bool:
        """Says whether no request for this statistic can take a count option."""
        return bool(rules.refusal({*self.features, self.may_have, option}))

    def estimator_for(self, request: Mapping[str, Any]) -> Any:
        """Makes the estimator from a request's options, whose bins must be rows of numbers."""
        values = {}
        for name, option in self.request_options.items():
            value = request.get(name, option.default)
            values[name] = option.parse(value) if option.parse else value
        return self.estimator(np.array(values.pop(self.result.variable)), **values)
