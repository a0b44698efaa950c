"""Power and Type I error of random recovery, regions and graded designs, on real test scores.

Give the path of the NLSY79 children's data (US Bureau of Labor Statistics) from the R package
`bate`, as CSV. A study resamples 2,000 of its 6,425 usable rows, with six mixed covariates. A
generated mechanism hides 38% of the outcomes, and c1 is 0.2. The robust designs come from 12 fitted
studies, and each is applied to 4,000 new ones, so every figure rests on 48,000 studies.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayes_mnar as bm

MODEL = bm.SelectionModel("iq_std ~ log(income) + motherAge + motherEDU + age + female + C(race)")
LAM = {
    "Intercept": 10.4,
    "log(income)": -0.9,
    "motherAge": 0.03,
    "motherEDU": -0.22,
    "age": 0.0,
    "female": -0.3,
    "C(race)[T.2]": 0.7,
    "C(race)[T.3]": -0.3,
}
C1, N, STUDIES, REPLICATES = 0.2, 2000, 12, 4000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    rows = pd.read_csv(parser.parse_args().path)
    rows = rows[(rows["income"] > 0) & (rows["motherEDU"] < 95)]
    warnings.simplefilter("ignore", bm.MnarWarning)
    truth, null = (bm.Resampled(MODEL, rows, LAM, [psi], n=N) for psi in (-0.25, 0.0))
    print(f"{len(rows):,} rows, {truth.p_missing:.1%} missing, n = {N}, c1 = {C1}")
    posteriors = [bm.fit(MODEL, truth.generate(seed=seed)[0], seed=seed) for seed in range(STUDIES)]
    designs = {"random": [bm.evaluate(truth, bm.Region({}), C1)] * STUDIES}
    for shape in ("cuboid", "graded"):
        designs[f"local {shape}"] = [bm.local_design(truth, C1, shape=shape)] * STUDIES
        designs[f"robust {shape}"] = [
            bm.robust_design(posterior, C1, shape=shape) for posterior in posteriors
        ]
    for name, study_designs in designs.items():
        power, type_one_error = (
            np.mean(
                [
                    bm.simulate_power(scenario, design, replicates=REPLICATES, seed=seed).power
                    for seed, design in enumerate(study_designs)
                ]
            )
            for scenario in (truth, null)
        )
        print(
            f"{name}: power {power:.3f}, Type I error {type_one_error:.3f}; "
            f"such as {study_designs[0].rule}",
            flush=True,
        )


if __name__ == "__main__":
    main()
