"""The jobs that draw figures, fit models and export."""

from pathlib import Path
from typing import Any

from pairspec.base import InputError
from pairspec.files.exports import TEXT_PARTS
from pairspec.plan import rules
from pairspec.theory.bao.fit import bins_for_bao
from pairspec.theory.fitted_data import bins_to_fit, lack_of_mocks
from pairspec.workflow import cost
from pairspec.workflow.config import Bao, Model
from pairspec.workflow.config.analysis import WithMatter
from pairspec.workflow.manifest import Manifest
from pairspec.workflow.names import COMPARISONS, SUITE_FIGURES
from pairspec.workflow.plan.covariances import Covariances
from pairspec.workflow.plan.graph import SAMPLES_FILE, Source, first_output
from pairspec.workflow.suite import OBSERVED
from pairspec.workflow.wording import naming_keys

MATTER_FILE = "model/matter_power.txt"
MOST_COMPARED = 50  # mocks in a figure that must estimate each of them again


class Plan(Covariances):
    """All the jobs of one sample.

    Attributes:
        fit_notes: A line for the user on each fit or export that is left out, or is sure to fail.
    """

    def __init__(self, manifest: Manifest, output: str = "", sample: str = "") -> None:
        super().__init__(manifest, output, sample)
        self._observed = [OBSERVED] if self.config.catalogs.data else []
        self.fit_notes: list[str] = []
        self._figures()
        if self.config.model:
            self._model(self.config.model)
        if self.config.bao:
            self._bao(self.config.bao)
        for name in self.config.spectra:
            if {"text", "sacc"} & {*self.config.exports}:
                self._export(name)
        self._export_for_desi()
        self._export_triples()
        if not sample:
            self._finish()

    @property
    def samples(self) -> dict[str, "Plan"]:
        return {self.sample: self}

    def observed(self, name: str) -> list[Source]:
        """Returns the observed catalogue's result for a request, if there is such a catalogue."""
        return [self.result(id_, name) for id_ in self._observed]

    def save(self) -> None:
        self.manifest.save()
        Path(self.output, SAMPLES_FILE).unlink(missing_ok=True)

    def _figures(self) -> None:
        config, mocks, observed = self.config, self.manifest.mocks, self._observed
        for name, suite in self.suites.items():
            figures = [f"plots/{name}/{file}" for file in SUITE_FIGURES]
            data = [result for part in config.groups[name] for result in self.observed(part)]
            self._small("plot_suite", name, figures, [suite, *data])

        for name in config.requests:
            suites = [self.suites[name]] if name in self.suites else []
            sources = [self.result(id_, name) for id_ in observed + mocks[: not suites]] + suites
            if len(sources) == 1 and not suites and (errors := self._covariance(name, None)):
                sources.append(errors)
            self._small("plot_multipoles", name, [f"plots/{name}.png"], sources)

        # Two statistics have further figures of their own.
        for name, request in config.bispectra.items():
            if self.layout.box is None and request.phi != "none" and not request.is_on_mesh:
                first = self.result(self._reference, name)
                self._small("plot_triangles", name, [f"plots/{name}/triangles.png"], [first])
        radii = sorted({spectrum.r0 for spectrum in config.spectra.values()} - {None})
        for name, request in config.spectra.items():
            sources = [self.result(id_, name) for id_ in mocks[:MOST_COMPARED] or observed]
            settings = {"request": self._requests[name], "mocks": bool(mocks)}
            if name not in config.joined_requests:
                figure = f"plots/{name}/truncation.png"
                self._small("plot_truncation", name, [figure], sources, radii=radii, **settings)
            if self.layout.box is None and request.phi != "none":
                figures = [f"plots/{name}/{file}" for file in COMPARISONS]
                self._small("plot_correction", name, figures, sources, **settings)

    def _model(self, model: Model) -> None:
        """Adds the jobs for the matter power, the forecast of each spectrum, and the fits."""
        config, fitted = self.config, {*self.config.spectra}
        if model.r_range:  # odd multipoles have no model
            fitted |= {x for x in config.correlations if not config.estimators[x].has_odd}
        if not fitted:
            return
        matter = self._matter("matter", MATTER_FILE, model)
        values = model.model_dump(include={"bias", "beta", "sigma_fog"})
        for name in config.modelled(config.spectra):
            sources = [matter, self.result(self._reference, name)]
            settings = {"request": self._requests[name], "parameters": values}
            self._small("forecast", name, _model_files(name, "forecast"), sources, **settings)
        for name in config.modelled(config.groups):
            if not fitted >= {*(parts := config.groups[name])}:
                continue
            tracers = {config.tracers_of(config.requests[part]) for part in parts}
            if name not in config.joint or (model.r_range and len(tracers) == 1):
                self._fit_parameters(name, parts, model, matter)

    def _matter(self, stage: str, path: str, section: WithMatter) -> Source:
        """Adds the job that writes a section's matter power."""
        origin = section.model_dump(include={"pk", "camb"})
        origin |= {"column": section.pk_column} if section.pk_column is not None else {}
        version = self.manifest.versions.get(section.pk or "")
        return first_output(self._small(stage, "all", [path], [], version=version, **origin))

    def _bao(self, bao: Bao) -> None:
        """Adds the BAO fit of each request that has a covariance, with the fits of its mocks."""
        config, mocks = self.config, len(self.manifest.mocks)
        for name in config.bao_requests:
            request = config.estimators[name]
            key = f"{request.result.variable}_range"
            wanted = request.result.variable, getattr(bao, key), bao.ells, bao.isotropic
            bins = int(bins_for_bao(request.bins, request.ells, *wanted)[0].sum())
            if not (covariance := self._covariance(name, bao.covariance, bins, "bao")):
                self.fit_notes.append(
                    f"{name} gets no BAO fit: it {self._lack_of_covariance(name)}."
                )
                continue
            suite = [self.suites[name]] if name in self.suites else []
            if [covariance] == suite:  # each mock is fitted with the covariance of the others
                if cause := lack_of_mocks(bins, mocks, self._can_have_theory(name)):
                    self.fit_notes.append(f"warning: the BAO fit of {name} will fail: {cause}.")
                suite = [] if lack_of_mocks(bins, mocks - 1, False) else suite
            unused = {"pk", "pk_column", "camb", "requests", "covariance", "k_range", "r_range"}
            settings = bao.model_dump(mode="json", exclude=unused - {key}) | self._window(
                "redshift"
            )
            if config.reconstruction and config.reconstruction.convention == "reciso":
                settings["reciso_smoothing"] = config.reconstruction.smoothing
            template = self._matter("template", "bao/linear_power.txt", bao)
            sources = [template, self.result(self._reference, name), covariance, *suite]
            files = [f"bao/{name}/fit.h5", f"bao/{name}/fit.txt", f"plots/{name}/bao.png"]
            estimate = cost.fitting_bao(mocks)
            self._add("bao", name, f"the BAO fit of {name}", files, sources, estimate, **settings)

    def _fit_parameters(self, name: str, parts: list[str], model: Model, matter: Source) -> None:
        """Adds the fit of one request, or of the `parts` of a joint one, if it has a covariance."""
        if not self._covariance(name, model.covariance):
            self.fit_notes.append(f"{name} gets no fit: it {self._lack_of_covariance(name)}.")
            return
        ranges, bins = set(), 0
        for part in parts:  # a fit that cannot be made is refused now, and not after the counting
            request = self.config.estimators[part]
            variable = request.result.variable
            ranges.add(key := f"{variable}_range")
            with naming_keys(f"model, for {part}"):
                span = getattr(model, key)
                bins += bins_to_fit(request.bins, request.ells, variable, span, model.ells).sum()
        covariance = self._covariance(name, model.covariance, bins)
        assert covariance
        sources = [matter, *(self.result(self._reference, part) for part in parts), covariance]
        # A theory that was compared with the jackknife already holds it.
        if name in self._jackknives and name in self.suites:
            sources.append(self._jackknives[name])
        settings = model.model_dump(mode="json", include={"ells", *ranges})
        settings |= model.stated("shot_noise", "mean") | self._window("redshift")
        if model.mean:
            if name not in self.suites:
                raise InputError(f"model.mean: {name} needs two or more mocks")
            sources.append(self.suites[name])
        values = model.model_dump(include={"bias", "beta", "sigma_fog"})
        # These two causes do not stop the run, because its counts and covariances are still of use.
        cause = None
        if not 0 < (free := len(values.keys() - model.fixed)) < bins:
            cause = (
                f"it has {free} free parameters and {bins} bins, and needs a free parameter and "
                "more bins than those. Change model.fixed, or the bins"
            )
        elif covariance == self.suites.get(name):
            cause = lack_of_mocks(bins, len(self.manifest.mocks), self._can_have_theory(name))
        self.fit_notes += [f"warning: the fit of {name} will fail: {cause}."] * bool(cause)
        settings |= {"start": values, "fixed": {key: values[key] for key in model.fixed}}
        settings |= {"block": parts} if name in self.config.joint else {}
        files, estimate = _model_files(name, "fit"), cost.assembling(len(sources), 0, self.layout)
        self._add(
            "fit_parameters", name, f"the fit of {name}", files, sources, estimate, **settings
        )

    def _export(self, name: str) -> None:
        if not (covariance := self._covariance(name, self._kind_for(name))):
            raise InputError(f"export: {name} {self._lack_of_covariance(name)}")
        outputs = [f"export/{name}_{part}.txt" for part in TEXT_PARTS]
        sacc = "sacc" in self.config.exports and name in self.config.spectra
        self._export_job("export", name, outputs, covariance, sacc=sacc)

    def _export_lsstypes(self, name: str) -> None:
        covariance = self._covariance(name, self._kind_for(name))
        self._export_job("lsstypes", name, [f"export/lsstypes/{name}_data.h5"], covariance)

    def _export_job(
        self, stage: str, name: str, outputs: list[str], covariance: Source | None, **settings: Any
    ) -> None:
        parts = self.config.joint.get(name, [name])
        sources = [*(self.result(self._reference, x) for x in parts), *filter(None, [covariance])]
        settings |= {"block": parts} if covariance and parts[1:] else {}
        self._small(stage, name, outputs, sources, **settings, **self._window())

    def _export_triples(self) -> None:
        """Adds the exports of each bispectrum and of its joints, or says why there is none."""
        config, kinds = self.config, {*self.config.exports}
        triples = [name for name, x in config.requests.items() if x.statistic.points == 3]
        for name, parts in ({x: [x] for x in triples} | config.joint).items() if kinds else ():
            if not {*parts} & {*triples}:
                continue
            others = {*parts} - config.spectra.keys() - config.bispectra.keys()
            if "lsstypes" in kinds and others <= config.correlations.keys():
                self._export_lsstypes(name)
            if kinds & {"text", "sacc"} and not others:
                if self._covariance(name, None):
                    self._export(name)
                else:
                    lack = self._lack_of_covariance(name)
                    self.fit_notes.append(f"warning: {name} is not exported as text: it {lack}.")
            elif self._key("lsstypes", name) not in self.jobs:
                formats = " or ".join(sorted(kinds))
                self.fit_notes.append(f"warning: {name} is not exported: {formats} cannot hold it.")

    def _window(self, *unused: str) -> dict[str, Any]:
        """Returns the keys of the section `window` that the user gave."""
        section = self.config.window
        return section.model_dump(exclude_none=True, exclude={*unused}) if section else {}

    def _export_for_desi(self) -> None:
        """Adds the exports for lsstypes and for pycorr, of the data or else of the first mock."""
        config = self.config
        for name in config.spectra | config.correlations if "lsstypes" in config.exports else ():
            self._export_lsstypes(name)
        for name in config.bin_layouts if "pycorr" in config.exports else ():
            result = self.result(self._reference, name)
            self._small("pycorr", name, [f"export/pycorr/{name}.npy"], [result])

    def _kind_for(self, name: str) -> str | None:
        """Returns the kind of covariance that the model asks for, in the export of a request."""
        model = self.config.model
        return (
            model.covariance
            if model and name in self.config.modelled(self.config.spectra)
            else None
        )

    def _can_have_theory(self, name: str) -> bool:
        return not self.config.obstacle(name, rules.THEORY)

    def _lack_of_covariance(self, name: str) -> str:
        return "has no covariance, which needs mocks" + " or `theory`" * self._can_have_theory(name)

    def _covariance(
        self, name: str, kind: str | None, bins: int | None = None, section: str = "model"
    ) -> Source | None:
        """Returns a request's covariance of this `kind`, to be used for so many of its `bins`.

        By default it is the user's own matrix, or else the theory, which is smooth.
        """
        config, kinds = self.config, {"theory": self._theories, "sample": self.suites}
        if kind and name not in kinds[kind]:
            raise InputError(f"{section}.covariance: {name} has no {kind} covariance")
        if kind:
            return kinds[kind][name]
        theories = self._theories
        if (
            name in theories
            and config.has_released_theory
            and config.uses_windows(name, self._all_roles)
        ):
            bins = bins or sum(map(config.elements, config.groups[name]))
            theories = theories if lack_of_mocks(bins, len(self.manifest.mocks), True) else {}
        return (self.suites | theories | self._matrices).get(name)


def _model_files(name: str, kind: str) -> list[str]:
    return [f"model/{name}/{kind}.h5", f"model/{name}/{kind}.txt", f"plots/{name}/{kind}.png"]
