"""The columns and weights of the catalogues and mocks of some well-known surveys."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Preset:
    """How to read one kind of catalogue.

    Attributes:
        weight: The formula for the total weight, which includes the FKP weight.
        table: The name or number of the table to read, if the file has several.
        names: The names of the columns, for a text file without a header.
        better_weight: A formula that is used in place of `weight`, if the file has its columns.
        normalization: The default norm of PIP weights.
    """

    weight: str
    table: str | int | None = None
    names: tuple[str, ...] = ()
    better_weight: str | None = None
    normalization: str | None = None


def _named(weight: str, names: str) -> Preset:
    return Preset(weight, names=tuple(names.split()))


# The combined sample LRGpCMASS has WEIGHT_ALL_NOFKP, since its two surveys have different recipes.
_EBOSS = Preset(
    "WEIGHT_SYSTOT * WEIGHT_CP * WEIGHT_NOZ * WEIGHT_FKP",
    1,
    better_weight="WEIGHT_ALL_NOFKP * WEIGHT_FKP",
)
_DESI = Preset("WEIGHT * WEIGHT_FKP", "LSS")
_PATCHY = "veto * fibre / (1 + 1e4 * nbar)"

# Each name has two presets: the first for the data, and the second for the randoms.
PRESETS = {
    "boss": (
        Preset("WEIGHT_SYSTOT * (WEIGHT_CP + WEIGHT_NOZ - 1) * WEIGHT_FKP", 1),
        Preset("WEIGHT_FKP", 1),
    ),
    "eboss": (_EBOSS, _EBOSS),
    "desi": (_DESI, _DESI),
    "qpm": (_named("w_fkp * w_veto", "ra dec z w_fkp w_veto"), _named("w_fkp", "ra dec z w_fkp")),
    "patchy": (
        _named(_PATCHY, "ra dec z mstar nbar bias veto fibre"),
        _named(_PATCHY, "ra dec z nbar bias veto fibre"),
    ),
}


def _desi_pip(weight: str) -> Preset:
    """Follows DESI's `default_bitwise`, which drops the tiles where nothing was observed."""
    observed = f"{weight} * where(FRAC_TLOBS_TILES == 0, 0, 1)"
    return Preset(weight, "LSS", better_weight=observed, normalization="counter")


# These take the place of `PRESETS` if there are PIP weights, which hold the completeness.
PIP_PRESETS = {
    "desi": (_desi_pip("WEIGHT_SYS * WEIGHT_ZFAIL * WEIGHT_FKP"), _desi_pip("WEIGHT_FKP"))
}
# For a file of all targets, by the option `targets`. The fibred ones also have their BITWEIGHTS.
# WEIGHT_FKP_NTILE stands for the FKP weight, which a target without a redshift cannot have.
PARENT_PRESETS = {
    "desi": {
        "all": Preset("1", "LSS", better_weight="WEIGHT_FKP_NTILE"),
        "fibred": Preset(
            "where(LOCATION_ASSIGNED, 1, 0)",
            "LSS",
            better_weight="where(LOCATION_ASSIGNED, WEIGHT_FKP_NTILE, 0)",
            normalization="counter",
        ),
    }
}
