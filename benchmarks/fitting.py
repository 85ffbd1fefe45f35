"""Our Gaussian process fit beside a batched GPyTorch fit, over whole analyses.

Every fit of an analysis is recorded. GPyTorch is then given the same ones: all the forms and
outputs of a round in one batch for each kernel, from the same starts, with the same limit on
evaluations. Its analysis is ours with that time in place of our fit's. It is not charged for
cross-validation or prediction, and fits neither the trend's error nor the second nugget.
"""

import itertools
import time
from unittest import mock

import gpytorch
import numpy as np
import torch
from botorch.optim.fit import fit_gpytorch_mll_scipy

import bupdate
from benchmarks import harness
from benchmarks.problems import PROBLEMS
from bupdate.surrogate import kriging
from bupdate.surrogate.fitting import fit_parameters

_KERNELS = {"gaussian": gpytorch.kernels.RBFKernel, "matern": gpytorch.kernels.MaternKernel}


class Batched(gpytorch.models.ExactGP):
    """(forms, outputs) processes, whose outputs share length scales and a nugget."""

    def __init__(self, x, y, kernel):
        shared = torch.Size([len(x), 1])
        noise = gpytorch.constraints.GreaterThan(1e-9)
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood(None, noise, shared))
        self.kernel = gpytorch.kernels.ScaleKernel(
            _KERNELS[kernel](ard_num_dims=x.shape[-1], batch_shape=shared), batch_shape=shared
        )

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(0 * x[..., 0], self.kernel(x))


def fit_batch(fits):
    """Of what least squares leaves after each form's trend."""
    data, starts = zip(*fits)
    x = torch.tensor(np.stack([d.x for d in data]))[:, None]
    left = np.stack([(d.y - d.terms @ np.linalg.lstsq(d.terms, d.y)[0]).T for d in data])
    y = torch.tensor(left / (left.std(axis=-1, keepdims=True) + 1e-12))
    model, dim = Batched(x, y, data[0].kernel).double(), x.shape[-1]
    lengths = [np.full(dim, 1.5 * dim**0.5) if s is None else np.exp(s[:-2]) for s in starts]
    model.kernel.base_kernel.lengthscale = torch.tensor(np.stack(lengths))[:, None, None]
    model.likelihood.noise = 1e-4
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll_scipy(likelihood, options={"maxfun": 30 + 2 * dim, "ftol": 1e-5})


def trial(problem, method, seed):
    fits, ours = [], []

    def recorded(data, start, negligible):
        started, parameters = time.perf_counter(), fit_parameters(data, start, negligible)
        fits.append((data, start))
        ours.append(time.perf_counter() - started)
        return parameters

    def batch_of(fit):
        return fit[0].x.shape, fit[0].y.shape, fit[0].kernel

    case = PROBLEMS[problem]
    with mock.patch.object(kriging, "fit_parameters", recorded):
        report = bupdate.report(
            bupdate.update(case.model, *case.args, method=method, seed=seed, progress=False)
        )
    fit_batch(fits[:1])  # imports are not timed
    started = time.perf_counter()
    for _, batch in itertools.groupby(sorted(fits, key=batch_of), batch_of):
        fit_batch(list(batch))
    theirs, own = time.perf_counter() - started, report.seconds - report.simulator_seconds
    return {
        "problem": problem,
        "method": method,
        "our_fits": sum(ours),
        "gpytorch_fits": theirs,
        "our_analysis": own,
        "gpytorch_analysis": own - sum(ours) + theirs,
    }


def main():
    parser = harness.parser(__doc__, seeds=3)
    parser.add_argument("problems", nargs="+", choices=PROBLEMS)
    options = parser.parse_args()
    cases = list(
        itertools.product(options.problems, ["emulator", "pboq"], harness.seeds_of(options))
    )
    rows = harness.study("fitting", trial, cases, options.processes)
    table = rows.groupby(["method", "problem"], sort=False).mean()
    table.loc[("all", ""), :] = table.sum()
    table["fit_ratio"] = table.gpytorch_fits / table.our_fits
    harness.show(table.assign(analysis_ratio=table.gpytorch_analysis / table.our_analysis))


if __name__ == "__main__":
    main()
