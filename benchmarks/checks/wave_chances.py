"""The recorded cumulative selection probabilities of three waves, against repeated draws.

Waves of 20, 20 and 60 are drawn 10,000 times from about 210 generated units, whose rates differ
tenfold. The waves count contacts, money, or people in whole households. With unequal rates, a
wave's conditional probabilities depend slightly on which units were drawn before, and this script
measures the resulting error.

Each line gives the mean of drawn / probability - 1, which is the relative error of a weighted
total, in the thirds of the units with the lowest and the highest rates. It also gives the mean
squared z-score of single units, which is 1 if the probabilities are right.
"""

import sys

import numpy as np

from bayes_mnar.fieldwork.contact_list import CandidatePool

SIZE, WAVES = 300, (20, 20, 60)


def main(n_runs: int) -> None:
    for kind in ("contacts", "money", "households"):
        rng = np.random.default_rng(1)
        candidate = rng.random(SIZE) < 0.7
        cost = rng.choice([1.0, 1.5, 3.0], SIZE) if kind == "money" else None
        homes = np.unique(rng.integers(SIZE // 2, size=SIZE), return_inverse=True)[1]
        clusters = homes if kind == "households" else None
        rate = CandidatePool(candidate, cost, clusters).average_within_clusters(
            rng.uniform(0.1, 1, SIZE)
        )
        errors = np.empty((n_runs, SIZE))
        for run in range(n_runs):
            probability, drawn = np.zeros(SIZE), np.zeros(SIZE, bool)
            for amount in WAVES:
                pool = CandidatePool(candidate & ~drawn, cost, clusters)
                wave_probability, newly_drawn = pool.draw(
                    pool.compute_conditional_probabilities(probability, rate, amount),
                    amount,
                    0.0,
                    rng,
                )
                probability, drawn = (
                    probability + (1 - probability) * wave_probability,
                    drawn | newly_drawn,
                )
            errors[run] = drawn / probability - 1
        errors, rate_order = errors[:, candidate], np.argsort(rate[candidate])
        z = errors.mean(axis=0) / (errors.std(axis=0) + 1e-12) * np.sqrt(n_runs)
        extreme_third_errors = [
            errors[:, third].mean(axis=1) for third in np.array_split(rate_order, 3)[::2]
        ]
        summary = ", ".join(
            f"{run_errors.mean():+.4f} (se {run_errors.std() / np.sqrt(n_runs):.4f})"
            for run_errors in extreme_third_errors
        )
        print(f"{kind}: {summary}; mean z^2 {np.mean(z**2):.2f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10_000)
