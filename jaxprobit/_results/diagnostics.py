"""R-hat and effective sample sizes (Vehtari et al. 2021) for many series at once.

ArviZ loops over the series in Python and BlackJAX compiles again for each shape, which is too slow for
something that runs after every fit. Neither takes importance weights.
"""

import numpy as np
from jaxtyping import Float

from jaxprobit._results.weights import quantiles

Series = Float[np.ndarray, "series chain draw"]
PerSeries = Float[np.ndarray, " series"]

FEWEST_DRAWS = 4


def pool(x: Series) -> Float[np.ndarray, "series sample"]:
    return x.reshape(len(x), x.shape[1] * x.shape[2])


def split(x: Series) -> Series:
    """Each chain as two, without the middle draw of an odd number."""
    half = x.shape[2] // 2
    if x.shape[2] % 2:
        x = np.delete(x, half, axis=2)
    return x.reshape(len(x), 2 * x.shape[1], half)


def normal_scores(x: Series) -> Series:
    """The normal quantiles of the pooled ranks; tied draws share their mean rank."""
    from scipy.special import ndtri

    pooled = pool(x)
    size = pooled.shape[1]
    order = (np.argsort(pooled, axis=1) + size * np.arange(len(x))[:, None]).ravel()
    ordered = pooled.ravel()[order]
    opens_run = np.ones(ordered.size, bool)
    np.not_equal(ordered[1:], ordered[:-1], out=opens_run[1:])
    opens_run[::size] = True
    starts = np.flatnonzero(opens_run)
    lengths = np.diff(starts, append=ordered.size)
    # A mean rank is a multiple of one half, so one table serves every series.
    table = ndtri((np.arange(2, 2 * size + 1) / 2 - 0.375) / (size + 0.25))
    scores = np.empty(ordered.size)
    scores[order] = np.repeat(table[2 * (starts % size) + lengths - 1], lengths)
    return scores.reshape(x.shape)


def folded_scores(x: Series) -> Series:
    """Normal scores of the distance from the median, which expose chains that differ in spread."""
    return normal_scores(np.abs(x - np.median(pool(x), axis=1)[:, None, None]))


def plain_r_hat(x: Series) -> PerSeries:
    draws = x.shape[2]
    within = x.var(axis=2, ddof=1).mean(axis=1)
    between = x.mean(axis=2).var(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(between / within + (draws - 1) / draws)


def rank_r_hat(scores: Series, folded: Series) -> PerSeries:
    return np.fmax(plain_r_hat(scores), plain_r_hat(folded))


def _autocorrelation(x: Series) -> Float[np.ndarray, "series lag"]:
    from scipy import fft

    draws = x.shape[2]
    means = x.mean(axis=2)
    length = fft.next_fast_len(2 * draws, real=True)
    spectrum = fft.rfft(x - means[..., None], length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, length)[:, :draws] / draws
    within = covariance[:, :1] * draws / (draws - 1)
    total = covariance[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    correlation = 1 - (within - covariance) / np.where(total > 0, total, 1)
    correlation[:, 0] = 1
    return correlation


def _geyer_ess(x: Series) -> PerSeries:
    """Sum pairs of autocorrelations while they stay positive, forcing them to decrease."""
    size = x.shape[1] * x.shape[2]
    count = max((x.shape[2] - 1) // 2, 1)
    correlation = _autocorrelation(x)
    even = correlation[:, : 2 * count : 2]
    pairs = even + correlation[:, 1 : 2 * count : 2]
    ends = pairs <= 0
    ends[:, -1] = True
    rows, end = np.arange(len(x)), ends.argmax(axis=1)
    kept = np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=np.arange(count) < end[:, None])
    last = np.where(pairs[rows, end] >= 0, even[rows, end], np.maximum(even[rows, end], 0))
    time = np.maximum(2 * kept - 1 + last, 1 / np.log10(size))
    return np.where(np.ptp(pool(x), axis=1) == 0, size, size / time)


def ess(x: Series, weights: Series | None = None) -> PerSeries:
    """How many independent draws would estimate the mean as well as these split chains."""
    if weights is None:
        return _geyer_ess(x)
    weights = weights / weights.mean(axis=(1, 2), keepdims=True)
    centred = x - x[:, :1, :1]
    centred -= (weights * centred).mean(axis=(1, 2), keepdims=True)
    # To first order the error of a self-normalised mean is the plain mean of these terms.
    terms = weights * centred
    target, actual = pool(terms * centred).mean(axis=1), pool(terms**2).mean(axis=1)
    estimate = _geyer_ess(terms) * np.divide(target, actual, out=np.ones(len(x)), where=actual > 0)
    # When one draw holds nearly all the weight its term vanishes, and the error would look tiny.
    return np.minimum(estimate, _geyer_ess(x).clip(pool(x).shape[1]) / pool(weights**2).mean(axis=1))


def tail_ess(x: Series, weights: Series | None = None) -> PerSeries:
    """The smaller ESS of the 5% and 95% quantiles, from chains that are not yet split."""
    limits = quantiles(pool(x), (0.05, 0.95), None if weights is None else pool(weights))
    halves = None if weights is None else split(weights)
    lower, upper = (ess(split(x <= limit[:, None, None]).astype(float), halves) for limit in limits)
    return np.minimum(lower, upper)


def nested_r_hat(x: Series, superchains: int) -> PerSeries:
    """The R-hat of Margossian et al. (2024), between groups of consecutive chains."""
    grouped = x.reshape(len(x), superchains, -1, x.shape[2])
    means = grouped.mean(axis=3)
    within = np.zeros(means.shape[:2])
    if grouped.shape[2] > 1:
        within += means.var(axis=2, ddof=1)
    if grouped.shape[3] > 1:
        within += grouped.var(axis=3, ddof=1).mean(axis=2)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(1 + means.mean(axis=2).var(axis=1, ddof=1) / within.mean(axis=1))
