"""The options that say how a catalogue is read."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypedDict, cast

from pairspec.base import InputError
from pairspec.catalog import Cosmology
from pairspec.catalog.bits import NORMALIZATIONS
from pairspec.files.columns import ColumnSpec
from pairspec.files.presets import PARENT_PRESETS, PIP_PRESETS, PRESETS
from pairspec.options import Option, options_of
from pairspec.units import LENGTH_UNITS

SECOND_WEIGHTS = "weight2", "random_weight2", "values2"


class CosmologyOptions(TypedDict, total=False):
    """The arguments of `Cosmology`, as separate options."""

    omega_m: Annotated[float | None, Option("The matter density. Sky coordinates need it.")]
    omega_k: Annotated[float | None, Option("The curvature density. By default 0.")]
    w: Annotated[float | None, Option("The equation of state of dark energy. By default -1.")]


class PipOptions(TypedDict, total=False):
    """The settings of `BitWeights`, as separate options."""

    nrealizations: Annotated[
        int | None,
        Option("N in the PIP weight N / (o + shared bits). By default the number of bits plus 1."),
    ]
    noffset: Annotated[int | None, Option("o in that PIP weight. By default 1.")]
    nalways: Annotated[int | None, Option("The bits that are set in every galaxy. By default 0.")]
    default_value: Annotated[
        float | None, Option("The PIP weight where o + shared bits is zero. By default 0.")
    ]
    normalization: Annotated[
        str | None,
        Option(
            "The norm of PIP weights. By default total, or with the preset desi, counter.",
            choices=NORMALIZATIONS,
        ),
    ]


class ReadOptions(CosmologyOptions, PipOptions, total=False):
    """Each of these is a keyword of `read_catalog`, a flag, and a key of a config's `catalogs`.

    An option named `random_x` takes the place of `x` when the randoms are read, and one named
    `parent_x` when a parent sample is.
    """

    preset: Annotated[
        str | None, Option("The columns and weights of a known survey.", choices=PRESETS)
    ]
    table: Annotated[
        str | int | None,
        Option(
            "The HDU, HDF5 group or particle type to read, such as PartType1. Several types, with "
            "commas between, are joined and weighted by their masses.",
            "NAME",
        ),
    ]
    columns: Annotated[
        ColumnSpec | None,
        Option("What the columns hold: all in order, as in ra,dec,z,_,w, or some, as in z=Z_RSD."),
    ]
    weight: Annotated[
        str | None,
        Option("The weight, as in 'WEIGHT * WEIGHT_FKP'. 1 means no weights.", "FORMULA"),
    ]
    values: Annotated[
        str | None,
        Option(
            "Measure the field of these values, such as vz or a mark. The weights give its norm.",
            "FORMULA",
        ),
    ]
    values2: Annotated[
        str | None,
        Option("The second tracer's values, if they differ. 1 gives its density.", "FORMULA"),
    ]
    bitweights: Annotated[
        str | int | Sequence[str | int] | None,
        Option(
            "Use PIP weights, from the integers in this column, or in several with commas between. "
            "The weight must then leave out the completeness.",
            "COLUMN",
        ),
    ]
    select: Annotated[str | None, Option("The rows to keep, as in 'MASS > 1e13'.", "CONDITION")]
    subsample: Annotated[
        float | None,
        Option(
            "Keep each row with this probability, such as 0.01, drawn from the seed.", "FRACTION"
        ),
    ]
    random_table: Annotated[str | int | None, Option("The randoms' table, if it differs.", "NAME")]
    random_columns: Annotated[ColumnSpec | None, Option("The randoms' columns, if they differ.")]
    random_weight: Annotated[str | None, Option("The randoms' weight, if it differs.", "FORMULA")]
    weight2: Annotated[
        str | None,
        Option(
            "The second tracer's weight, if it differs. That tracer may be the same file.",
            "FORMULA",
        ),
    ]
    random_weight2: Annotated[
        str | None, Option("The weight of the second tracer's randoms, if it differs.", "FORMULA")
    ]
    random_select: Annotated[
        str | None, Option("The randoms to keep, if that differs. 'none' keeps all.", "CONDITION")
    ]
    parent_columns: Annotated[ColumnSpec | None, Option("A parent sample's columns, if not found.")]
    parent_weight: Annotated[
        str | None, Option("A parent sample's weight, if not found.", "FORMULA")
    ]
    z_range: Annotated[
        str | Sequence[float] | None,
        Option("Keep the rows with LOW ≤ redshift < HIGH.", "LOW,HIGH"),
    ]
    fkp_power: Annotated[float | None, Option("P0, to multiply the weights by 1 / (1 + nbar P0).")]
    length_unit: Annotated[
        str | None, Option(f"The unit of the positions in the files: {', '.join(LENGTH_UNITS)}.")
    ]
    hubble: Annotated[float | None, Option("The value of h, for a length unit without h.")]
    rsd: Annotated[
        float | None, Option("Move a box into redshift space. Give the snapshot's redshift.", "Z")
    ]
    velocity: Annotated[
        str | None, Option("The velocity for rsd, in km/s. By default vx, vy or vz.", "FORMULA")
    ]
    # A command and a config know these four from their other options.
    seed: Annotated[
        int | None, Option("The seed of subsample. By default 0.", flag=False, key=False)
    ]
    axis: Annotated[
        str | None, Option("The line of sight for rsd: z (default), x or y.", flag=False, key=False)
    ]
    randoms: Annotated[
        bool,
        Option("Whether these are randoms. Presets and random_* need it.", flag=False, key=False),
    ]
    targets: Annotated[
        str | None,
        Option(
            "Read a parent sample for `angular_upweights`, which needs no redshifts: all its "
            "targets, or with a preset only the fibred ones.",
            choices=("all", "fibred"),
            flag=False,
            key=False,
        ),
    ]


def options_for(randoms: bool, given: Mapping[str, Any]) -> ReadOptions:
    """Picks the options for reading the data or the `randoms`, from any `given` for both."""
    names = sorted(name for name in options_of(ReadOptions) if given.get(name) is not None)
    own = "random_" if randoms else "parent_" if given.get("targets") else "no prefix"
    options = {x: given[x] for x in names if not x.startswith(("random_", "parent_"))}
    options |= {x.removeprefix(own): given[x] for x in names if x.startswith(own)}
    if randoms:  # they have no bits, but a preset may give them another weight if the data do
        unused = ["values", *options_of(PipOptions)]
        unused += ["bitweights"] * (given.get("preset") not in PIP_PRESETS)
        options = {name: value for name, value in options.items() if name not in unused}
    return cast(ReadOptions, options | {"randoms": randoms})


def options_for_role(role: str, given: Mapping[str, Any]) -> ReadOptions:
    """Picks the options for a role, such as data or randoms2, from those of a command or a config.

    A parent sample has other columns and weights than the data. With a preset it is a file that has
    no redshifts to cut, and also gives the role "fibred".

    The second tracer's subsample has the next seed. Its rows may lie close to the same rows of the
    first tracer, and keeping the same rows of both would then add pairs.
    """
    seed = (given.get("seed") or 0) + role.endswith("2") if given.get("subsample") else None
    chosen = {**given, "seed": seed, **dict.fromkeys(SECOND_WEIGHTS)}
    if role.endswith("2"):
        chosen |= {x[:-1]: given[x] for x in SECOND_WEIGHTS if given.get(x) is not None}
        if given.get("weight2") and given.get("random_weight") and not given.get("random_weight2"):
            raise InputError("with weight2 and random_weight, give random_weight2 too")
    if targets := {"parent": "all", "fibred": "fibred"}.get(role.removesuffix("2")):
        unused = ["columns", "weight", "values"]
        unused += ["bitweights", *options_of(PipOptions)] * (targets == "all")
        unused += ["select", "z_range", "fkp_power"] * (given.get("preset") in PARENT_PRESETS)
        chosen |= dict.fromkeys(unused) | {"targets": targets}
    return options_for(role.startswith(("randoms", "shifted")), chosen)


def check_second_weights(given: Mapping[str, Any], has_second: bool) -> None:
    """Refuses the weights of a second tracer if there is none, since they would be ignored."""
    for name in (x for x in SECOND_WEIGHTS if given.get(x) is not None and not has_second):
        raise InputError(
            f"{name} is for a second tracer, and there is none. It may be the same file"
        )


def cosmology_of(options: Mapping[str, Any], whole: Cosmology | None = None) -> Cosmology | None:
    """Returns the cosmology that the options give, or else the one that is given as a `whole`."""
    given = {x: options[x] for x in options_of(CosmologyOptions) if options.get(x) is not None}
    if given and whole is not None:
        raise InputError(f"give either cosmology or {', '.join(given)}, not both")
    if given and "omega_m" not in given:
        raise InputError("--omega-k and --w need --omega-m too (in a config or a call, `omega_m`)")
    return Cosmology(**given) if given else whole
