"""pairspec mock."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import click
import numpy as np

from pairspec.base import Floats, InputError, log
from pairspec.catalog import Catalog
from pairspec.cli.options import flags, given, output_flag, pk_column_flag, take, together
from pairspec.files import check_output, read_catalog, read_curve, write_catalog
from pairspec.files.catalog_writer import CATALOG_SUFFIXES
from pairspec.files.read_options import CosmologyOptions, cosmology_of
from pairspec.mocks import BOSS, BOSS_PATCH, Clusters, Cone, Fibres, Haloes, Lognormal, PeriodicBox
from pairspec.options import options_of

_SURVEYS = {"boss": BOSS, "boss-patch": BOSS_PATCH}

shared_options = together(
    output_flag(".fits, .h5, .txt or .npy."),
    click.option("--seed", default=0, show_default=True, help="Seed of this realisation."),
    click.option("--survey", type=click.Choice(list(_SURVEYS)), help="A cone to start from."),
    click.option(
        "--ra", metavar="MIN MAX", nargs=2, type=float, help="The cone's limits in RA, in degrees."
    ),
    click.option("--dec", metavar="MIN MAX", nargs=2, type=float, help="Its limits in Dec."),
    click.option("--nz", metavar="FILE", help="Its n(z): columns z and n, in (h/Mpc)^3."),
    click.option("--holes", type=int, help="Circles to mask.  [default: 0]"),
    click.option("--hole-radius", type=float, help="Their radius, in degrees.  [default: 0.5]"),
    click.option("--hole-seed", type=int, help="The seed that places them.  [default: 0]"),
    click.option("--fkp-power", type=float, help="P0 of the FKP weights.  [default: 1e4]"),
    flags(CosmologyOptions),
    click.option("--sky", is_flag=True, help="Write RA, Dec and z in place of x, y and z."),
)
galaxy_options = together(
    click.option("--box", metavar="L|LX,LY,LZ", help="A periodic box in place of a cone."),
    click.option("--density", type=float, help="Its number density, in (h/Mpc)^3."),
    click.option(
        "--fibres",
        metavar="DEGREES",
        type=float,
        help="In a cone, imitate fibres that collide within this angle, and write BITWEIGHTS. The "
        "same seed without it gives the parent sample.",
    ),
)


@click.group()
def mock() -> None:
    """Make catalogues with a known power spectrum, and their randoms.

    The geometry is a periodic box (--box and --density), a ready cone (--survey), or a cone of
    your own (--ra, --dec, --nz and --omega-m).
    """


@mock.command(context_settings={"show_default": True})
@click.option("--cluster-density", default=Clusters.density, help="In (h/Mpc)^3; 1 / P(0).")
@click.option(
    "--sigma-perp", default=Clusters.sigma_perp, help="Size across the sight line, Mpc/h."
)
@click.option("--sigma-par", default=Clusters.sigma_par, help="Size along it, in Mpc/h.")
@galaxy_options
@shared_options
def clusters(cluster_density: float, sigma_perp: float, sigma_par: float, **options: Any) -> None:
    """Gaussian clusters, whose spectrum has a closed form at every k."""
    _make(Clusters(cluster_density, sigma_perp, sigma_par).sample, options)


@mock.command(context_settings={"show_default": True})
@click.option("--pk", metavar="FILE", help="Linear power: columns k and P.  [default: built in]")
@pk_column_flag
@click.option("--bias", default=Haloes.bias, help="Linear bias.")
@click.option("--beta", default=Haloes.beta, help="Kaiser parameter f / b.")
@click.option("--satellites", default=Haloes.satellites, help="Their share of the galaxies.")
@click.option(
    "--sigma-virial", default=Haloes.sigma_virial, help="Their r.m.s. redshift shift, in Mpc/h."
)
@galaxy_options
@shared_options
def haloes(pk: str | None, pk_column: str | None, **options: Any) -> None:
    """Central and satellite galaxies in haloes, like BOSS CMASS."""
    parameters = take(options, "bias", "beta", "satellites", "sigma_virial")
    _make(Haloes(_tabulated(pk, pk_column), **parameters).sample, options, pk)


@mock.command(context_settings={"show_default": True})
@click.option("--pk", metavar="FILE", help="Matter power: columns k and P.  [default: built in]")
@pk_column_flag
@click.option("--bias", default=Lognormal.bias, help="Linear bias.")
@click.option("--beta", default=Lognormal.beta, help="Kaiser parameter f / b.")
@click.option("--sigma-fog", default=Lognormal.sigma_fog, help="Fingers of God, in Mpc/h.")
@click.option("--cell", default=Lognormal.cell, help="Grid spacing, in Mpc/h.")
@galaxy_options
@shared_options
def lognormal(pk: str | None, pk_column: str | None, **options: Any) -> None:
    """A lognormal field with Kaiser and fingers-of-God distortions."""
    parameters = take(options, "bias", "beta", "sigma_fog", "cell")
    _make(Lognormal(_tabulated(pk, pk_column), **parameters).sample, options, pk)


@mock.command()
@click.option("--factor", type=float, required=True, help="Randoms per galaxy.")
@click.option(
    "--redshifts-from",
    metavar="FILE",
    help="Draw each random's redshift and weight from this catalogue, as BOSS and DESI do.",
)
@shared_options
def randoms(factor: float, redshifts_from: str | None, **options: Any) -> None:
    """Randoms for the mocks made with the same cone options."""

    def sample(cone: Cone, seed: int) -> Catalog:
        data = read_catalog(redshifts_from, cone.cosmology) if redshifts_from else None
        return cone.randoms(factor, seed, data)

    _make(sample, options, redshifts_from)


def _make(
    sample: Callable[[Any, int], Catalog], options: dict[str, Any], source: str | None = None
) -> None:
    """Writes the catalogue that `sample` draws. `source` is a further file that it reads."""
    output, seed, sky = options.pop("output"), options.pop("seed"), options.pop("sky")
    check_output(output, CATALOG_SUFFIXES, filter(None, [options["nz"], source]))
    geometry: PeriodicBox | Cone
    fibres = Fibres(options["fibres"]) if options.get("fibres") is not None else None
    if box := take(options, "box", "density"):
        if len(box) < 2 or sky or given(options):
            raise InputError("a box needs --box and --density, and takes no options of a cone")
        geometry = PeriodicBox(box["box"], box["density"])
    else:
        options.pop("fibres", None)
        geometry = _cone(options)
    catalog = sample(geometry, seed)
    catalog = fibres.observe(catalog, seed) if fibres else catalog
    cosmology = geometry.cosmology if sky and isinstance(geometry, Cone) else None
    write_catalog(catalog, output, cosmology)
    log.info("wrote %s: %s objects%s", output, f"{len(catalog):,}", f", in {cosmology}" * sky)


def _cone(options: dict[str, Any]) -> Cone:
    survey, nz = options.pop("survey"), options.pop("nz")
    cosmology = cosmology_of(take(options, *options_of(CosmologyOptions)))
    settings = given(options | {"cosmology": cosmology})
    if nz:
        settings["redshifts"], settings["densities"] = read_curve(nz, "z")
    if survey:
        return replace(_SURVEYS[survey], **settings)
    if not settings.keys() >= {"ra", "dec", "redshifts", "cosmology"}:
        raise InputError(
            "give --survey; or --ra, --dec, --nz and --omega-m; or --box and --density"
        )
    return Cone(**settings)


def _tabulated(path: str | None, column: str | None) -> Callable[[Floats], Floats] | None:
    if not path:
        if column:
            raise InputError("--pk-column needs --pk")
        return None
    k_table, power = read_curve(path, "k", column)

    def interpolate(k: Floats) -> Floats:
        if k.min() < k_table[0] or k.max() > k_table[-1]:
            raise InputError(
                f"{path} covers k from {k_table[0]:.3g} to {k_table[-1]:.3g}, but the grid needs "
                f"{k.min():.3g} to {k.max():.3g}"
            )
        return np.interp(k, k_table, power)

    return interpolate
