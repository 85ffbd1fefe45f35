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
        runs={"a": np.arange(4.0), "b/c": np.arange(8.0).reshape(4, 2)},
        run_stats={
            "round": np.array([0, 1, 2, 2]),
            "log_likelihood": np.array([-9, -np.inf, -1, -2]),
            "failed": np.array([0, 1, 0, 0]),
            "predicted": np.array([np.nan, np.nan, -1.5, -2]),
            "predicted_sd": np.array([np.nan, np.nan, 0.3, 0.1]),
        },
        history={"calls": [2, 4, 4], "log_evidence": [-5, -3.2, -3], "log_se": [1, 0.1, 0.1]},
        failures={"cause": np.array(["It diverged.\nAt step 2 ± 1."], object)},
    )
    return to_arviz(contents, attributes(Evidence(*evidence), report, seed=2**70))
