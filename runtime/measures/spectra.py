"""Autocorrelation, power spectrum and densities of evenly sampled signals."""

import numpy as np

from popc.runtime.arrays import Floats

# A peak this close to the highest counts as equal to it, so a period wins over its multiples.
_AS_HIGH = 0.02
_FEW_CYCLES = 6


def autocorrelation(signal: Floats) -> Floats:
    """At lags up to a third of the length, each normalised over the samples that overlap there."""
    count, centred = len(signal), signal - signal.mean()
    lags, length = np.arange(count // 3 + 1), 1 << (count + count // 3).bit_length()
    products = np.fft.irfft(np.abs(np.fft.rfft(centred, length)) ** 2, length)[lags]
    squares = np.append(0, np.cumsum(centred**2))
    with np.errstate(all="ignore"):
        return np.asarray(
            products / np.sqrt(squares[count - lags]) / np.sqrt(squares[-1] - squares[lags])
        )


def peaks(values: Floats) -> tuple[Floats, Floats]:
    """The places and heights of the local maxima, from the parabola through three samples."""
    at = np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])) + 1
    before, top, after = values[at - 1], values[at], values[at + 1]
    shifts = (before - after) / (2 * (before - 2 * top + after))
    return at + shifts, top - (before - after) * shifts / 4


def main_peak(correlation: Floats) -> tuple[float, float] | None:
    """The lag in samples, and the height, of the highest peak after the first fall below 0."""
    places, heights = peaks(correlation)
    is_late = places > np.append(correlation < 0, True).argmax()
    if not is_late.any():
        return None
    places, heights = places[is_late], heights[is_late]
    first = places[(heights >= heights.max() - _AS_HIGH).argmax()]
    # Noise puts ripples on a broad peak.
    best = np.where(np.abs(places - first) < 0.05 * first, heights, -np.inf).argmax()
    return float(places[best]), min(float(heights[best]), 1.0)


def power_spectrum(signal: Floats, spacing: float) -> tuple[Floats, Floats]:
    """Welch's one-sided density over seven Hann windows. Its integral is the variance."""
    from scipy.signal import welch

    length = max(len(signal) // 4, min(len(signal), 16))
    frequencies, density = welch(signal - signal.mean(), 1 / spacing, nperseg=length, detrend=False)
    return np.asarray(frequencies), np.asarray(density)


def peak_frequency(signal: Floats, spacing: float) -> float | None:
    frequencies, density = power_spectrum(signal, spacing)
    places, heights = peaks(np.log(density + 1e-300))
    if places.size and places[heights.argmax()] > _FEW_CYCLES:
        return float(places[heights.argmax()] * frequencies[1])
    # Welch's windows hold too few cycles, so one window takes the whole signal.
    window = np.hanning(len(signal))
    centred = (signal - np.average(signal, weights=window)) * window
    places, heights = peaks(np.abs(np.fft.rfft(centred, 8 * len(signal))))
    cycles = places[heights.argmax()] / 8 if places.size else 0.0
    return float(cycles / (len(signal) * spacing)) if cycles > 2 else None


def joint_density(first: Floats, second: Floats, bins: int) -> tuple[Floats, Floats, Floats]:
    """The density over both ranges, and the centres of its cells along each."""
    # A constant signal needs cells of some width too.
    pads = [(x, 1e-12 * (np.abs(x).max() or 1.0)) for x in (first, second)]
    spans = [(x.min() - pad, x.max() + pad) for x, pad in pads]
    density, across, up = np.histogram2d(first, second, bins, spans, density=True)
    return density, (across[1:] + across[:-1]) / 2, (up[1:] + up[:-1]) / 2


def transport_distance(first: Floats, second: Floats) -> float:
    """The Wasserstein distance of two samples: the mean gap between their quantiles."""
    levels = (np.arange(1000) + 0.5) / 1000
    one, other = (np.sort(x)[(levels * len(x)).astype(np.int64)] for x in (first, second))
    return float(np.abs(one - other).mean())
