"""What an export holds: results in the form in which a window times a model is their mean."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pairspec.base import Floats, InputError, positive, warn
from pairspec.covariance import Covariance
from pairspec.covariance.matrix import DOUBTFUL, correlation_of
from pairspec.estimators import Bispectrum, MeshBispectrum, PowerSpectrum
from pairspec.estimators.effective import effective_redshift
from pairspec.files import plain
from pairspec.theory.bispectrum import BispectrumWindow, bispectrum_window
from pairspec.theory.fitted_data import blocks_for
from pairspec.theory.result_window import Fitted, Window, WindowOptions, window_for

AnyBispectrum: TypeAlias = Bispectrum | MeshBispectrum
Exported: TypeAlias = Fitted | AnyBispectrum


class Observable(NamedTuple):
    """One result. Its `vector` lacks the offset of its `window`, if that has one."""

    result: Exported
    vector: Floats
    window: Window | BispectrumWindow | None
    notes: dict[str, Any]

    @classmethod
    def of(cls, result: Exported, notes: dict[str, Any], options: WindowOptions) -> "Observable":
        """The `notes` are added to those that describe the sample."""
        if isinstance(result, AnyBispectrum):
            if options.get("radial_constraint"):
                warn("the window of a bispectrum has no radial constraint, so it is left out there")
            return cls(result, result.vector, _window_of(result), _notes_of(result) | notes)
        notes = plain.sample_notes(result) | notes
        is_joined = isinstance(result, PowerSpectrum) and result.method.far
        if any(ell % 2 for ell in result.ells) and not is_joined:
            return cls(result, result.vector, None, notes)
        window = window_for(result, **options)
        offset = getattr(window, "offset", None)
        return cls(result, result.vector - (0 if offset is None else offset), window, notes)

    @property
    def templates(self) -> Floats:
        """What a short window leaves out, as [template, element]."""
        templates = getattr(self.window, "templates", None)
        return np.empty((0, len(self.vector))) if templates is None else templates


class JointLikelihood(NamedTuple):
    """One or more results, and their covariance. That `matrix` holds the windows' templates."""

    parts: list[Observable]
    matrix: Floats | None

    @classmethod
    def of(
        cls,
        results: Sequence[Exported],
        covariance: Covariance | None,
        blocks: Sequence[str | None],
        redshift: float | None,
        options: WindowOptions,
    ) -> "JointLikelihood":
        from scipy.linalg import block_diag  # slow to import

        if len({(x.method.box, x.catalogs["data"].size) for x in results}) > 1:
            warn("these results are not of the same catalogue, and are exported as one observable")
        notes: dict[str, Any] = {}
        matrix = None if covariance is None else _checked_part(results, covariance, blocks)
        if redshift is not None:
            notes["z_eff"] = positive(redshift, "redshift", or_zero=True)
        if covariance:  # a likelihood needs it to correct the inverse (Eq. 6.10); 0 means no mocks
            notes["mocks"] = covariance.mocks
        parts = [Observable.of(result, notes, options) for result in results]
        if matrix is not None:
            matrix = matrix + block_diag(*(x.templates.T @ x.templates for x in parts))
        return cls(parts, matrix)


def _window_of(result: AnyBispectrum) -> BispectrumWindow | None:
    try:
        return bispectrum_window(result)
    except InputError as error:
        warn(f"the export has no window matrix, since {error}")
        return None


def _notes_of(result: AnyBispectrum) -> dict[str, Any]:
    """Regions are averaged by their `norm`, which is ∫ n³. The redshift has the same weight."""
    if isinstance(result, MeshBispectrum):
        norm = result.counts.norm
    else:
        inverse = result.triple_correction.inverse_density(0, 0, 0).item()
        norm = result.catalogs["data"].total_weight ** 3 / inverse
    redshift = effective_redshift(result.catalogs, points=3)
    return {"norm": norm} | ({} if redshift is None else {"z_eff": redshift})


def _checked_part(
    results: Sequence[Exported], covariance: Covariance, blocks: Sequence[str | None]
) -> Floats:
    """Returns the results' part of the covariance, with a warning if it cannot be inverted."""
    rows = covariance.rows_of(blocks_for(results, covariance, blocks))
    matrix = covariance.covariance[np.ix_(rows, rows)]
    if (least := np.linalg.eigvalsh(correlation_of(matrix))[0]) < DOUBTFUL:
        cause, mocks = "the bins repeat each other: use wider ones", covariance.mocks
        if 0 < mocks < 1.1 * len(matrix) + 2:
            cause = f"{mocks} mocks are too few for {len(matrix)} bins"
        warn(
            "this covariance is singular or nearly so, and a likelihood with it may be wrong. The "
            f"least eigenvalue of its correlation matrix is {least:.1g}, because {cause}"
        )
    return matrix
