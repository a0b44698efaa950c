"""The means and standard errors that R's survey package computes from saved weights.

Give the path of an Rscript that has the package survey. R gets the saved file, with 200 replicates,
and the printed declaration. The studies are generated, with 1,500 units: independent units, a
stratified cluster sample with and without raking, and two outcomes in two waves with unsuccessful
contacts. R's `rake` is also compared with `totals=`. The tests use these values as references.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import bayes_mnar as bm

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from weights_support import IN_R, TOTALS

warnings.simplefilter("ignore", bm.MnarWarning)
MEAN_CODE = (
    'm <- svymean(~{0}, {1}); cat("{2}", "{0}", format(c(coef(m), SE(m)), digits = 10), "\\n")'
)
RAKE_CODE = """
margins <- list(
  data.frame(region = c("a", "b", "c", "d"), Freq = c(1000, 2000, 3000, 4000)),
  data.frame(sex = c(0, 1), Freq = c(4500, 5500)))
raked <- rake(design, list(~region, ~sex), margins, control = list(maxit = 200, epsilon = 1e-10))
ours <- read.csv("raked.csv")
cat("largest relative gap to rake:", max(abs(weights(raked, "sampling") / ours$weight - 1)),
  max(abs(as.matrix(weights(raked, "analysis")) / ours[grep("^weight_", names(ours))] - 1)), "\\n")
"""

with tempfile.TemporaryDirectory() as folder:
    lines = ['cat(R.version.string, "survey", format(packageVersion("survey")), "\\n")']
    for name, make_follow_up in IN_R.items():
        weights = bm.weights(follow_up := make_follow_up(), seed=1)
        lines.append(weights.declaration("R", weights.save(Path(folder) / f"{name}.csv")))
        lines += [MEAN_CODE.format(outcome, "design", name) for outcome in follow_up.outcomes]
        print(name, bm.estimate(follow_up).to_frame()[["estimate", "se"]], sep="\n")
        if name == "clusters":
            bm.weights(follow_up, totals=TOTALS, seed=1).save(Path(folder) / "raked.csv")
            lines += [RAKE_CODE, MEAN_CODE.format("y", "raked", "raked")]
            print(bm.estimate(follow_up, totals=TOTALS).to_frame()[["estimate", "se"]])
    (Path(folder) / "check.R").write_text("\n".join(lines))
    subprocess.run([sys.argv[1], "check.R"], cwd=folder, check=True)
