"""The options that say what is counted and how. `plan.rules` says which of them work together."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeAlias, TypedDict

from numpy.typing import ArrayLike

from pairspec.base import InputError, positive
from pairspec.catalog import Catalog
from pairspec.catalog.box import as_box_or_auto, as_stretch
from pairspec.catalog.grid_field import ASSIGNMENTS
from pairspec.counting.angular import as_theta_cut
from pairspec.counting.kernel import Progress
from pairspec.counting.randoms import MOST_SUBSETS
from pairspec.options import Option

# A Catalog, an array, a table with named columns, a path, or a list of tables or paths.
Points: TypeAlias = Catalog | ArrayLike | Any
ShowProgress: TypeAlias = Annotated[
    bool | Progress,
    Option(
        "True shows progress. A function is called with a task's name and the fraction done.",
        default=False,
        flag=False,
        key=False,
    ),
]
BoxSides: TypeAlias = Annotated[
    str | ArrayLike | None,
    Option(
        "The side or sides of a periodic box, in Mpc/h. auto takes those that the file states.",
        "L|LX,LY,LZ|auto",
        parse=as_box_or_auto,
        key=False,
    ),
]
Seed: TypeAlias = Annotated[
    int | None,
    Option("The seed of all random draws.", default=0, limits={"ge": 0, "lt": 2**63}),
]
Threads: TypeAlias = Annotated[
    int | None,
    Option("Threads in each process. By default all cores, or in a config 1.", limits={"gt": 0}),
]


class CountOptions(TypedDict, total=False):
    """The options of every measurement. A config has those about files among its `catalogs`."""

    box: BoxSides
    data2: Annotated[
        Points | None,
        Option("A second tracer, to cross with the first.", "FILE", repeatable=True, key=False),
    ]
    randoms2: Annotated[
        Points | None, Option("The second tracer's randoms.", "FILE", repeatable=True, key=False)
    ]
    shifted: Annotated[
        Points | None,
        Option("After reconstruction, the displaced randoms.", "FILE", repeatable=True, key=False),
    ]
    shifted2: Annotated[
        Points | None,
        Option("The second tracer's displaced randoms.", "FILE", repeatable=True, key=False),
    ]
    bitweights: Annotated[
        str | ArrayLike | Any | None,
        Option(
            "The data's bits for PIP weights: the name of their column, integers, or `BitWeights`. "
            "A `Catalog` may also hold them.",
            flag=False,
            key=False,
        ),
    ]
    values: Annotated[
        str | ArrayLike | None,
        Option(
            "Measure the field of these values, such as vz: a formula of the data's columns, or an "
            "array. A `Catalog` may also hold them.",
            flag=False,
            key=False,
        ),
    ]
    values2: Annotated[
        str | ArrayLike | None,
        Option(
            "The second tracer's values. By default it has the same formula; 1 gives its density.",
            flag=False,
            key=False,
        ),
    ]
    angular_weights: Annotated[
        Points | None,
        Option(
            "Angular upweights for DD and DR: a table of θ in degrees and A, or a result of "
            "upweights.",
            "FILE",
            key=False,
        ),
    ]
    theta_cut: Annotated[
        float | None,
        Option(
            "Leave out the pairs that are closer on the sky than this many degrees, such as 0.05.",
            "DEGREES",
            limits={"ge": 0, "lt": 90},
        ),
    ]
    los: Annotated[
        str | None,
        Option(
            "The line of sight: midpoint (default) or firstpoint; in a box z (default), x or y. A "
            "survey's spectrum without r0 has firstpoint. Several axes, as in xyz, give their mean."
        ),
    ]
    stretch: Annotated[
        str | ArrayLike | None,
        Option(
            "Divide the points and the box by these factors, along and across the line of sight "
            "(Alcock-Paczynski).",
            "Q_PAR,Q_PERP",
            parse=as_stretch,
        ),
    ]
    assignment: Annotated[
        str | None,
        Option(
            "How a grid was made from points. That smoothing is divided out. By default none.",
            choices=ASSIGNMENTS,
        ),
    ]
    centred: Annotated[
        bool | None,
        Option(
            "A grid's first value is at the centre of its cell, as in a histogram, and not at the "
            "origin. That matters when it is crossed with points.",
            default=False,
        ),
    ]
    mesh: Annotated[
        bool | None,
        Option(
            "In a survey, take DR from a mesh: faster and less noisy than a count. A spectrum "
            "without r0 does by default, unless it has shifted randoms.",
            default=False,
        ),
    ]
    mesh_cell: Annotated[
        float | None,
        Option(
            "The side of a mesh cell, in Mpc/h. By default it suits the footprint.",
            limits={"gt": 0},
        ),
    ]
    graded: Annotated[
        bool | None, Option("Count DR with fewer randoms at large separations.", default=False)
    ]
    subsets: Annotated[
        int | None,
        Option(
            "RR is counted within this many subsets of the randoms (§6.2.1). By default each "
            "subset has about the size of the data.",
            limits={"ge": 1, "le": MOST_SUBSETS},
        ),
    ]
    seed: Seed
    mu_orders: Annotated[
        int | None,
        Option("The angular orders to count: 4 or a multiple of 8. By default, as many as needed."),
    ]
    threads: Threads
    isa: Annotated[
        str | None,
        Option("The instruction set: avx512, avx2 or baseline. By default the fastest.", key=False),
    ]
    progress: ShowProgress


def given_names(options: Mapping[str, Any]) -> set[str]:
    """Returns the names of the options that are given. A switch that is off is not among them."""
    if (cell := options.get("mesh_cell")) is not None:
        positive(cell, "mesh_cell")
    switches = {name: options.get(name) or None for name in ("graded", "mesh", "centred")}
    switches["theta_cut"] = as_theta_cut(options.get("theta_cut"))
    given = {name for name, value in {**options, **switches}.items() if value is not None}
    return given | {"values"} if "values2" in given else given


def check_nothing_to_count(given: set[str], saved: str) -> None:
    """Refuses options that would change a count, where the `saved` input is counted already."""
    if fixed := given - {"threads", "isa", "progress"}:
        raise InputError(f"{saved} already fixed {', '.join(sorted(fixed))}")


def check_geometry(given: set[str]) -> None:
    """Refuses catalogues that give no geometry, or two, or that lack a partner.

    `given` comes from `given_names`.
    """
    if ("box" in given) == ("randoms" in given):
        raise InputError("give either randoms, for a survey, or the size of a periodic box")
    if "box" in given and "randoms2" in given:
        raise InputError("a periodic box needs no randoms2")
    if "randoms" in given and ("data2" in given) != ("randoms2" in given):
        raise InputError(
            "in a survey data2 and randoms2 go together; if the tracers share their selection, "
            "give the same randoms for both"
        )
    if given & {"shifted", "shifted2"} and given & {"data2", "shifted", "shifted2"} not in (
        {"shifted"},
        {"data2", "shifted", "shifted2"},
    ):
        raise InputError(
            "with shifted randoms, the first tracer needs shifted and the second shifted2"
        )
