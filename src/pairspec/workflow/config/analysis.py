"""The sections `theory`, `matrices`, `window`, `model`, `reconstruction` and `bao` of a config."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, model_validator

from pairspec import api
from pairspec.base import InputError
from pairspec.bins import as_ells
from pairspec.files import export
from pairspec.reconstruction import ReconstructionOptions, Settings
from pairspec.theory import fit_bao
from pairspec.theory.fit import KAISER_START, fit_model
from pairspec.workflow.config.keys import File, Files, Name, Section, Text, with_keys

Spans = tuple[float, float] | dict[int, tuple[float, float]]


@with_keys(api.theory_covariance, "calibrate", "alpha", "noise", "integrals")
class Theory(Section):
    """The theory covariance."""

    catalog: Text | None = None
    """The id, in quotes, of the mock that gives footprint and clustering. By default the first."""
    xi: Files = []
    """A file with the galaxies' ξ, or three for two tracers. By default it is measured."""
    power: Files = []
    """In place of xi: a file with a model of the galaxies' spectrum, or three for two tracers."""
    pk: File | None = None
    """A file with the linear matter power, in the columns k and P. It adds super-sample terms."""
    pk_column: str | int | None = None
    """The column of P in that file, if it has several."""
    jobs: Annotated[int, Field(ge=1, le=100)] = 1
    """The number of jobs that share the sampling of Ω."""

    @property
    def files(self) -> list[str]:
        """The user's files that it reads."""
        return [*self.xi, *self.power, *filter(None, [self.pk])]

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        if self.xi and self.power:
            raise InputError("give xi or power, not both")
        if self.pk_column is not None and not self.pk:
            raise InputError("pk_column needs pk")
        return self


class Matrix(Section):
    """Your own covariance matrix."""

    file: File
    """The square matrix, as text or .npy."""
    mocks: Annotated[int, Field(ge=0)]
    """The number of mocks that it comes from, or 0 if it is from theory."""


@with_keys(export)
class WindowSection(Section):
    """The window matrix of the fits and the exports."""


class Camb(Section):
    """The arguments of `MatterPower.from_camb`."""

    redshift: Annotated[float, Field(ge=0)]
    omega_m: PositiveFloat
    omega_b: PositiveFloat
    h: PositiveFloat
    n_s: PositiveFloat
    sigma8: PositiveFloat
    nonlinear: bool = False


class WithMatter(Section):
    """A section that needs a matter power spectrum, and that fits some bins of some requests."""

    pk: File | None = None
    """A file with the matter power, in the columns k and P."""
    pk_column: str | int | None = None
    """The column of P in that file, if it has several."""
    camb: Camb | None = None
    """In place of pk: the settings with which CAMB computes the matter power."""
    requests: list[Name] | None = None
    """The requests that it is for. By default all that it can fit."""
    ells: Annotated[tuple[int, ...], BeforeValidator(as_ells, str | int | list[int])] | None = None
    """The multipoles to fit. By default all for a model, and 0 and 2 for the BAO."""
    covariance: Literal["sample", "theory"] | None = None
    """The covariance to use. By default your own matrix, or else the theory, or else the mocks'."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.pk is None) == (self.camb is None):
            raise InputError("give either pk or camb")
        if self.pk_column is not None and not self.pk:
            raise InputError("pk_column needs pk")
        return self


@with_keys(fit_model, "shot_noise")
@with_keys(api.forecast, *KAISER_START, **KAISER_START)
class Model(WithMatter):
    """The model of the forecast and of the fit. The fit starts at bias, beta and sigma_fog."""

    mean: bool = False
    """Fit the mean of the mocks, with the errors of one catalogue."""
    fixed: list[Literal["bias", "beta", "sigma_fog"]] = []
    """The parameters that are not fitted."""
    k_range: Spans | None = None
    """The range of k to fit, or one range for each ℓ. By default all bins."""
    r_range: Spans | None = None
    """The same for r. With it each correlation is fitted too, and each `joint` of P and ξ."""


@with_keys(fit_bao, "isotropic", "sigma_par", "sigma_perp", "reciso_smoothing")
class Bao(WithMatter):
    """The BAO fit of each spectrum and correlation. pk or camb gives its linear template."""

    k_range: Spans | None = None
    """The range of k to fit, or one range for each ℓ. By default 0.02 to 0.3."""
    r_range: Spans | None = None
    """The same for r. By default 50 to 150."""

    @model_validator(mode="after")
    def _is_linear(self) -> Self:
        if self.camb and self.camb.nonlinear:
            raise InputError("the template is the linear power: leave camb.nonlinear out")
        return self


@with_keys(ReconstructionOptions)
class ReconstructionSection(Section):
    """The reconstruction of each catalogue, before it is measured."""

    bias2: float | None = None
    """The bias of the second tracer, which is reconstructed from its own galaxies."""
    write: Literal["fits", "h5", "txt", "npy"] | None = None
    """Also writes the displaced data and randoms of every catalogue, in this format."""

    def settings(self, tracer: str) -> Settings:
        """Returns the checked options for a tracer, which is "" or "2"."""
        given = self.model_dump(exclude={"bias2", "write"})
        given["bias"] = self.bias2 if tracer else self.bias
        return Settings(**given)
