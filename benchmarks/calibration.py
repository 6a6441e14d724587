"""Covariances that are calibrated on 40 mocks, or on one jackknife, judged on 400 other mocks.

The first 200 mocks make five sets of 40. Each set has a theory of its own, from its first mock, and
that mock also gives the set's jackknife. The errors with α alone, and those of fits to
every bin, are printed for the first set only.
"""

import argparse
import warnings
from collections.abc import Sequence
from dataclasses import replace

import harness
import numpy as np
from calibration_suites import GEOMETRIES, SPECTRUM, Suite, matter_power

import pairspec
from pairspec import MatterPower, PowerSpectrum, TheoryCovariance, fit_model, sample_covariance
from pairspec.base import Floats
from pairspec.theory.fitted_data import Ranges

SET, TRAINING = 40, 200
KINDS = "haloes", "lognormal"
XI = "10:50:10"
# As in §6.2.4, Eq. 6.2 describes the higher multipoles of haloes only up to k = 0.5.
WHERE_IT_FITS = {0: (0.1, 1), 2: (0.1, 0.5), 4: (0.1, 0.5)}


def divergence(model: Floats, held_out: Floats) -> float:
    """Returns the Kullback-Leibler divergence of Eq. 6.11."""
    ratios = np.linalg.eigvals(np.linalg.solve(model, held_out)).real
    return float(np.sum(ratios - 1 - np.log(ratios)) / 2)


def rival_divergence(many: pairspec.SampleCovariance, held_out: Floats) -> float:
    """Returns the divergence of a sample covariance, with Hartlap's factor."""
    return divergence(many.covariance / many.hartlap, held_out)


def own_matter_power(spectra: Sequence[PowerSpectrum]) -> MatterPower:
    """Returns a matter power with which Eq. 6.2 follows the mocks' mean P_0, so that it can fit."""
    matter, window = matter_power(True), pairspec.window_matrix(spectra[0])
    mean = np.mean([x.multipoles[0] for x in spectra], axis=0)
    for _ in range(4):
        ratio = mean / window(lambda k, mu, m=matter: m.kaiser(k, mu, 2, 0.4, 3))[0]
        factor = np.exp(np.interp(matter.k, spectra[0].k, np.log(ratio)))
        matter = MatterPower(matter.k, matter.power * factor)
    return matter


def error_ratios(
    theory: TheoryCovariance,
    spectra: Sequence[PowerSpectrum],
    matter: MatterPower,
    k_range: Ranges | None = WHERE_IT_FITS,
) -> Floats:
    """Fits each mock, and returns the r.m.s. error of b, β and σ_FoG over their scatter."""
    window, theory = pairspec.window_matrix(spectra[0]), replace(theory, comparison=None)
    fits = [fit_model(x, theory, matter, window=window, k_range=k_range) for x in spectra]
    values = np.array([[*x.parameters.values()] for x in fits])
    errors = np.array([[*x.errors.values()] for x in fits])
    return np.asarray(np.sqrt(np.mean(errors**2, axis=0)) / values.std(axis=0, ddof=1)).round(2)


def judge(suite: Suite, sets: int) -> None:
    spectra = suite.spectra()
    xis = [pairspec.correlation_function(x, r=XI) for x in spectra]
    matter, judges = own_matter_power(spectra[:TRAINING]), spectra[TRAINING:]

    def joint(rows: slice) -> pairspec.SampleCovariance:
        return sample_covariance({"P": spectra[rows], "xi": xis[rows]})

    truth, joint_truth = sample_covariance(judges), joint(slice(TRAINING, None))
    many, joint_many = sample_covariance(spectra[:TRAINING]), joint(slice(TRAINING))
    limit = rival_divergence(many, truth.covariance)
    joint_limit = rival_divergence(joint_many, joint_truth.covariance)
    print(f"\n{suite}: KL of {TRAINING} mocks {limit:.2f}; with ξ {joint_limit:.2f}")
    for first in range(0, TRAINING, SET)[:sets]:
        own, mock = slice(first, first + SET), suite.mock(first)
        omega = pairspec.theory_covariance(mock, **suite.volume, **SPECTRUM, r=XI)
        estimates = {
            "α alone": sample_covariance(spectra[own]),
            "40 mocks": sample_covariance(spectra[own]),
            "jackknife": pairspec.jackknife_covariance(mock, **suite.volume, **SPECTRUM),
        }
        for name, estimate in estimates.items():
            options = {"compare": estimate, "calibrate": name != "α alone"}
            theory = pairspec.theory_covariance(omega, **SPECTRUM, **options)
            found = divergence(theory.at(theory.alpha, True), truth.covariance)
            line = f"  {first:3} {name:10} α {theory.alpha:.2f}  KL {found:5.2f}"
            if theory.calibration or not first:
                line += f"  errors {error_ratios(theory, judges, matter)}"
            if name == "40 mocks" and not first:
                line += f"  in every bin {error_ratios(theory, judges, matter, None)}"
            if theory.calibration:
                line += f"  enough {theory.calibration.enough}"
            print(line, flush=True)
        both = pairspec.theory_covariance(
            omega, **SPECTRUM, r=XI, compare=joint(own), calibrate=True
        )
        found = divergence(both.at(both.alpha, True), joint_truth.covariance)
        print(f"  {first:3} with ξ     α {both.alpha:.2f}  KL {found:5.2f}", flush=True)


def judge_every_set(suite: Suite) -> None:
    """Calibrates on each 40 mocks of the suite in turn, to show how much sets differ.

    The 160 mocks after a set complete its rival of 200, and the other 400 are its judges.
    """
    spectra, found = suite.spectra(), []
    omega = pairspec.theory_covariance(suite.mock(0), **suite.volume, **SPECTRUM)
    for first in range(0, len(spectra), SET):
        turned = spectra[first:] + spectra[:first]
        training, judges = turned[:TRAINING], turned[TRAINING:]
        own, many, truth = map(sample_covariance, (training[:SET], training, judges))
        theory = pairspec.theory_covariance(omega, **SPECTRUM, compare=own, calibrate=True)
        ours = divergence(theory.at(theory.alpha, True), truth.covariance)
        theirs = rival_divergence(many, truth.covariance)
        found.append([ours / theirs, *error_ratios(theory, judges, own_matter_power(training))])
    print(f"\n{suite}, {len(found)} sets")
    harness.heading(f"KL over that of {TRAINING} mocks", "error of b", "of β", "of σ_FoG")
    harness.row(*map(harness.spread, columns := np.transpose(found)))
    good = np.sum(columns[0] <= 1), *np.sum((columns[1:] >= 0.8) & (columns[1:] <= 1.2), axis=1)
    harness.row(f"lower in {good[0]}", *(f"within 20% in {x}" for x in good[1:]))


def judge_with_bispectrum(suite: Suite, sets: int) -> None:
    """Prints the KL divergence of the joint covariance of P and B."""
    spectra, bispectra = suite.spectra(), suite.bispectra()

    def joint(rows: slice) -> pairspec.SampleCovariance:
        return sample_covariance({"P": spectra[rows], "B": bispectra[rows]})

    truth, many = joint(slice(TRAINING, None)).covariance, joint(slice(TRAINING))
    print(f"\n{suite}, P with B: KL of {TRAINING} mocks", end=" ")
    print(f"{rival_divergence(many, truth):.1f}")
    for first in range(0, TRAINING, SET)[:sets]:
        options = {"like": bispectra[0], "compare": joint(slice(first, first + SET)), **SPECTRUM}
        plain = pairspec.theory_covariance(suite.mock(first), **suite.volume, **options)
        calibrated = pairspec.theory_covariance(plain, calibrate=True, **options)
        found = (divergence(x.covariance, truth) for x in (plain, calibrated))
        print("  {:3} KL with α alone {:.1f}, calibrated {:.1f}".format(first, *found), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--geometries", nargs="+", choices=GEOMETRIES, default=list(GEOMETRIES))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--sets", type=int, default=5)
    parser.add_argument("--only-bispectrum", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pairspec.PairspecWarning)
    for geometry in options.geometries:
        for kind in options.kinds:
            if not options.only_bispectrum:
                judge(Suite(kind, geometry), options.sets)
                judge_every_set(Suite(kind, geometry))
            if geometry == "box":
                judge_with_bispectrum(Suite(kind, geometry), options.sets)
