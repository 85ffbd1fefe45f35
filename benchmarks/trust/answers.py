"""True answers by importance sampling, in NumPy and SciPy alone: nothing here uses bupdate."""

import hashlib
import inspect
import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from scipy import optimize, special, stats
from sklearn.mixture import GaussianMixture

SCORES = np.linspace(-3.5, 3.5, 57)
"""The normal scores at which an answer keeps its quantiles."""
_BATCH = 100_000
_ENOUGH = 40_000  # effective samples: 0.005 in log Z, and under 2% in any sd that is judged
_LEAST = 800  # below this, an answer cannot judge a method: its sds are unsure by 2.5%
_MOST_RUNS = 5_000_000
_FREEDOM = 5  # of the proposal's tails
_FLATTENING = 1 / 3  # a power of the target, under which a mode of 0.1% holds a tenth
_FROM_PRIOR = 0.1  # a share of every proposal, which bounds the weights


@dataclass(frozen=True)
class Answer:
    log_evidence: float
    mean: list
    sd: list
    kurtosis: list
    quantiles: list
    """For each parameter, at `SCORES`."""
    effective_size: float


def cached(name, compute, family):
    """Kept in the user's cache, under a digest of the code that poses and solves the problems."""
    code = Path(__file__).read_bytes() + Path(inspect.getfile(family)).read_bytes()
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    path = home / "bupdate" / "trust" / hashlib.sha256(code).hexdigest()[:12] / f"{name}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_text(json.dumps(asdict(compute())))
        partial.replace(path)
    return Answer(**json.loads(path.read_text()))


def integrate(draw, runs=None):
    """`draw(size)` gives (size, d) values, and the log of prior x likelihood / proposal."""
    values, logs = [], np.empty(0)
    while not values or (_size(logs) < _ENOUGH and len(logs) < (runs or _MOST_RUNS)):
        more, log_weights = draw(min(_BATCH, runs or _BATCH))
        values.append(more)
        logs = np.r_[logs, np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf)]
    if _size(logs) < _LEAST:
        raise RuntimeError(f"Brute force reached only {_size(logs):.0f} effective samples.")
    weights = special.softmax(logs)
    x, weights = np.concatenate(values)[weights > 0], weights[weights > 0]
    mean = weights @ x
    variance = weights @ (x - mean) ** 2
    quantiles = np.quantile(x, special.ndtr(SCORES), 0, weights=weights, method="inverted_cdf")
    return Answer(
        special.logsumexp(logs) - np.log(len(logs)),
        mean.tolist(),
        np.sqrt(variance).tolist(),
        (weights @ (x - mean) ** 4 / variance**2).tolist(),
        quantiles.T.tolist(),
        _size(logs),
    )


def adaptive(priors, log_likelihood, rng):
    """A `draw` for a few independent priors, by tempered population Monte Carlo.

    It starts from 100,000 prior draws, and every proposal keeps a share of them. Half of
    each proposal follows a flattened target, so that it keeps small modes.
    """

    def draw(parts, size):
        counts = rng.multinomial(size, [share for share, _ in parts])
        z = np.vstack(
            [p.rvs(n, random_state=rng).reshape(n, -1) for (_, p), n in zip(parts, counts) if n]
        ).clip(-8, 8)
        log_proposal = special.logsumexp([np.log(s) + p.logpdf(z) for s, p in parts], axis=0)
        x = np.column_stack([p.ppf(special.ndtr(column)) for p, column in zip(priors, z.T)])
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(log_likelihood(x), nan=-np.inf, neginf=-np.inf)
        return z, x, prior.logpdf(z) - log_proposal, logs

    prior = stats.multivariate_normal(np.zeros(len(priors)))
    parts, arrivals = [(1.0, prior)], 0
    for _ in range(40):
        z, _, log_ratio, logs = draw(parts, _BATCH)
        power = _power(log_ratio, logs)
        log_weights, log_target = log_ratio + power * logs, prior.logpdf(z) + power * logs
        flattened = log_ratio - prior.logpdf(z) + _FLATTENING * log_target
        chances = (special.softmax(log_weights) + special.softmax(flattened)) / 2
        rows = rng.choice(len(z), 6000, p=chances)
        fit = GaussianMixture(14, reg_covar=1e-7, max_iter=40, random_state=0).fit(z[rows])
        parts = [(_FROM_PRIOR, prior)] + [
            ((1 - _FROM_PRIOR) * share, stats.multivariate_t(mean, scale, df=_FREEDOM))
            for share, mean, scale in zip(fit.weights_, fit.means_, fit.covariances_)
        ]
        if (arrivals := arrivals + (power == 1)) == 3:
            break

    def weighted(size):
        _, x, log_ratio, logs = draw(parts, size)
        return x, log_ratio + logs

    return weighted


def _power(log_ratio, logs):
    """The highest power of the likelihood that leaves 2,000 effective samples."""

    def surplus(log_power):
        return _size(log_ratio + np.exp(log_power) * logs) - 2000

    tried = np.linspace(0, -20, 41)
    first = next((i for i, log_power in enumerate(tried) if surplus(log_power) > 0), None)
    if not first:
        return 1.0
    return np.exp(optimize.brentq(surplus, tried[first], tried[first - 1], xtol=0.05))


def _size(log_weights):
    return float(1 / (special.softmax(log_weights) ** 2).sum())
