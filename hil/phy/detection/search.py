"""Successive cancellation: subtracts the bursts, strongest first, so that none masks a weaker one."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hil.phy.detection.fit import (
    ROUNDING_POWER,
    Fit,
    MultipathFit,
    fit_burst,
    fit_multipath,
    offset_with_multipath,
)
from hil.phy.detection.pilot import PilotTemplate
from hil.phy.detection.scan import scan
from hil.phy.detection.verdict import is_burst
from hil.units import ComplexArray

_MAX_PASSES, _MAX_RIVALS = 6, 256  # these only bound the work
_GRID_LOSS = 0.35  # the least share of a peak's power that the nearest grid point shows


@dataclass(frozen=True, eq=False)
class Found:
    start: float
    offset: float  # cycles per sample
    gains: ComplexArray
    snr: float
    multipath: MultipathFit


def _log_likelihood(fit: Fit) -> float:
    """The log-likelihood ratio, capped where the errors of interpolation would decide it."""
    return len(fit.replica) * float(np.log1p(fit.signal / (fit.noise + 3e-3 * fit.signal)).sum())


class Search:
    """One search of `samples`, complex64 with a peak near 1, from which it subtracts what it finds."""

    def __init__(self, samples: ComplexArray, template: PilotTemplate, max_offset: float, false_alarm: float):
        self._samples, self._template = samples, template
        self._max_offset, self._false_alarm = max_offset, false_alarm
        self._count, self._length = samples.shape[1], template.core_length
        # A burst that the edge cuts short is found too, or its sidelobes would pass for bursts.
        overhang = self._length // 4
        self._starts = range(-template.core.start - overhang, self._count - template.core.stop + overhang + 1)
        self._taken = np.zeros(len(self._starts), bool)

    def run(self) -> list[Found]:
        found: list[Found] = []
        regions = [self._starts]
        for _ in range(_MAX_PASSES):
            new = [burst for region in regions for burst in self._cancel_bursts(region)]
            found += new
            regions = self._surroundings([burst for burst in new if burst.snr > 1])
        found.sort(key=lambda burst: burst.start)
        return [
            self._refit(burst) if self._has_neighbour(found, index) else burst
            for index, burst in enumerate(found)
        ]

    def _cancel_bursts(self, region: range) -> list[Found]:
        cells = scan(self._samples, self._template, region, self._max_offset, self._false_alarm)
        cells = cells[~self._taken[cells["start"] - self._starts.start]]
        if not len(cells):
            return []
        starts, alive = cells["start"].copy(), np.ones(len(cells), bool)

        def around(centre: float, pilots: float) -> slice:
            reach = pilots * self._length
            return slice(
                *np.searchsorted(starts, [math.ceil(centre - reach), math.floor(centre + reach) + 1])
            )

        # Bursts of like power go in time order: only its first edge tells where a periodic train divides.
        power_class = np.floor(np.log(cells["power"] / cells["power"].max()) / math.log(_GRID_LOSS))
        found = []
        for seed in np.argsort(power_class, kind="stable"):
            while alive[seed]:
                near = around(starts[seed] + self._length / 8, 0.625)
                for _ in range(2):  # look past the best cell too: it may be a sidelobe of a better one
                    nearby = cells[near][alive[near]]
                    best = nearby[nearby["match"].argmax()]
                    beside = around(best["start"], 0.5)
                    near = slice(min(near.start, beside.start), max(near.stop, beside.stop))
                burst = self._examine(best, nearby)
                if burst is None:
                    alive[around(best["start"], 0.25)] = False
                    continue
                found.append(burst)
                alive[around(burst.start, 0.5)] = False
                if burst.snr > 1:  # its sidelobes fill the scan here, and the next pass looks again
                    alive[around(burst.start, 0.9)] = False
                    edge = around(burst.start, 1.1)
                    alive[edge] &= cells["match"][edge] > 0.05
        return found

    def _examine(self, best: np.void, nearby: NDArray[np.void]) -> Found | None:
        fit = self._fit(best["start"], best["offset"])
        if not is_burst(fit, self._template, self._count, self._false_alarm):
            return None
        fit = self._best_of(fit, nearby[nearby["power"] > _GRID_LOSS * best["power"]])
        index = round(fit.start) - self._starts.start
        if self._taken[min(max(index, 0), len(self._taken) - 1)]:
            return None
        self._taken[max(index - self._length // 2, 0) : max(index + self._length // 2, 0)] = True
        return self._subtract(fit)

    def _best_of(self, first: Fit, rivals: NDArray[np.void]) -> Fit:
        """Choose between peaks that the grid cannot rank: a chirp's ridge, or a periodic pilot's repeats."""
        fits = [first]
        template = self._template
        for rival in np.sort(rivals, order="power")[::-1][:_MAX_RIVALS]:
            if not any(
                abs(rival["start"] - fit.start) < 1.5 * template.lag_step
                and abs(rival["offset"] - fit.offset) < 0.55 * template.offset_step
                for fit in fits
            ):
                fits.append(self._fit(rival["start"], rival["offset"]))

        top = max(fits, key=_log_likelihood)

        def ties(fit: Fit) -> bool:
            """Two starts differ by the samples at their ends, and the noise on those may swap them."""
            by_chance = 4 * math.sqrt(3 * abs(fit.start - top.start) * len(fit.gains))
            is_as_whole = len(fit.replica) >= len(top.replica)
            shortfall = _log_likelihood(top) - _log_likelihood(fit)
            return is_as_whole and shortfall <= min(by_chance, 0.08 * _log_likelihood(top))

        tied = [fit for fit in fits if ties(fit)]
        smallest = min(abs(fit.offset) for fit in tied) + 0.5 / self._length
        return min((fit for fit in tied if abs(fit.offset) <= smallest), key=lambda fit: fit.start)

    def _fit(self, start: float, offset: float) -> Fit:
        return fit_burst(self._samples, self._template, float(start), float(offset), self._max_offset)

    def _subtract(self, fit: Fit) -> Found:
        length, offset = len(fit.replica), fit.offset
        multipath = fit_multipath(fit, self._template, self._count)

        def noise_power() -> float:
            """Summed over the antennas, and away from the ends, where neighbours spill in."""
            edge = self._template.multipath_reach
            residual = (fit.window - multipath.model)[:, edge : length - edge]
            power = float(np.vdot(residual, residual).real) / residual.shape[1]
            return power * length / max(length - multipath.rank - 1, 1) + ROUNDING_POWER * len(residual)

        noise = noise_power()
        antennas = len(fit.gains)
        spare = (multipath.rank - 1) * antennas
        # What the other paths explain beyond their share of the noise is signal too.
        multipath_energy = max(float(fit.noise.sum()) - noise * (length - 2), 0.0)
        has_multipath = multipath_energy > noise / antennas * (6 * math.sqrt(max(spare, 0)) + 6)
        if has_multipath and self._max_offset:
            offset, multipath = offset_with_multipath(fit, multipath, self._template, self._count)
            noise = noise_power()
        self._samples[:, multipath.span] -= multipath.waveform
        energy = float(np.vdot(fit.gains, fit.gains).real) + (multipath_energy if has_multipath else 0.0)
        return Found(fit.start, offset, fit.gains, energy / len(self._template.samples) / noise, multipath)

    def _refit(self, burst: Found) -> Found:
        """Fit a burst again, now that its neighbours are gone."""
        self._samples[:, burst.multipath.span] += burst.multipath.waveform
        return self._subtract(self._fit(burst.start, burst.offset))

    @staticmethod
    def _has_neighbour(found: list[Found], index: int) -> bool:
        span = found[index].multipath.span
        before = index > 0 and found[index - 1].multipath.span.stop > span.start
        return before or (index + 1 < len(found) and found[index + 1].multipath.span.start < span.stop)

    def _surroundings(self, bursts: list[Found]) -> list[range]:
        """The starts at which `bursts` may have masked others."""
        regions: list[range] = []
        for span in sorted((burst.multipath.span for burst in bursts), key=lambda span: span.start):
            first = max(span.start - self._template.body.stop, self._starts.start)
            stop = min(span.stop - self._template.body.start, self._starts.stop)
            if regions and first <= regions[-1].stop + 4 * self._length:
                first = regions.pop().start
            regions.append(range(first, stop))
        return regions
