"""A synthetic result, made without torch."""

import numpy as np
from scipy import stats

from bupdate.results.inference_data import Contents, to_arviz
from bupdate.results.summary import Evidence, Report, attributes

REPORT = Report("pboq", 1030, 8, 2, False, 1.5, ("Raise max_calls.",), 0.5)


def result(shift=0.0, seed=0, evidence=(-3.0, 0.1), report=REPORT, data=0.0):
    rng = np.random.default_rng(seed)
    a = shift + rng.standard_normal((4, 500))
    observed = np.full(3, data)
    contents = Contents(
        latent={"a": a, "b/c": rng.standard_normal((4, 500, 2))},
        observed={"y": observed},
        prior={"a": 3 * rng.standard_normal((1, 500)), "b/c": rng.standard_normal((1, 500, 2))},
        deterministic={"twice": 2 * a},
        pointwise={"y": stats.norm(a[..., None], 5).logpdf(observed)},
        failures={"cause": np.array(["It diverged.\nAt step 2 ± 1."], object)},
    )
    return to_arviz(contents, attributes(Evidence(*evidence), report, seed=2**70))
