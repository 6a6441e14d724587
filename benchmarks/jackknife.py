"""The jackknife of a periodic box against the scatter of mocks: the table in docs/jackknife.md."""

import numpy as np

from pairspec import correlation_function, jackknife_covariance, power_spectrum
from pairspec.mocks import Clusters, Haloes, Lognormal, PeriodicBox

SIDE, DENSITY, MOCKS, JACKKNIVES, REGIONS = 400, 3e-4, 400, 12, 27
POWER = {"r0": 40, "k": "0.1:0.9:0.2", "ells": (0, 2)}
XI = {"r": "8:40:8", "ells": (0, 2)}


def poisson(box, seed):
    return np.random.default_rng(seed).random((round(DENSITY * SIDE**3), 3)) * box.sides


MODELS = {
    "Poisson": poisson,
    "Clusters": Clusters().sample,
    "Lognormal": Lognormal(cell=8).sample,
    "Haloes": Haloes().sample,
}


def measure(mock):
    power = power_spectrum(mock, box=SIDE, **POWER, threads=1)
    return np.concatenate([power.vector, correlation_function(power, **XI).vector])


def jackknife(mock):
    return jackknife_covariance(mock, box=SIDE, regions=REGIONS, **POWER | XI, threads=1).sigma ** 2


def main():
    box = PeriodicBox(SIDE, DENSITY)
    print("| mocks | P_0 | P_2 | ξ_0 | ξ_2 |\n|---|---|---|---|---|")
    for name, sample in MODELS.items():
        vectors = np.array([measure(sample(box, seed)) for seed in range(MOCKS)])
        knives = np.array([jackknife(sample(box, seed)) for seed in range(JACKKNIVES)])
        # The mean over the four bins of each multipole, for each jackknife and for each mock.
        ratios, squares = (
            (x / vectors.var(axis=0, ddof=1)).reshape(len(x), 4, -1).mean(axis=2)
            for x in (knives, (vectors - vectors.mean(axis=0)) ** 2)
        )
        means = ratios.mean(axis=0)
        errors = np.sqrt(ratios.var(axis=0) / JACKKNIVES + means**2 * squares.var(axis=0) / MOCKS)
        cells = [f"{x:.2f} ± {y:.2f}" for x, y in zip(means, errors, strict=True)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
