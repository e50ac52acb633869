"""The leaping split, transcribed literally and slowly. It shares only its noise with splitlib."""

import math
from functools import lru_cache

import numpy as np

from splitlib import plain

BLOCK = 1024  # NumPy is slow to give gaps one at a time


@lru_cache
def gaps(seed, path, channel, block):
    return plain.gap(seed, path, channel, block * BLOCK + np.arange(BLOCK)).tolist()


def gap(seed, path, channel, index):
    return gaps(seed, path, channel, index // BLOCK)[index % BLOCK]


class Leaper:
    """The leaping split, literally: each channel counts the points of its own Poisson process."""

    def __init__(self, x0, changes, rates, named, curved, reads, seed, path):
        self.x, self.changes, self.rates, self.named = list(x0), changes, rates, named
        self.curved, self.reads, self.seed, self.path = curved, reads, seed, path
        self.operational, self.fired = [0.0] * len(changes), [0] * len(changes)
        self.next_point = [gap(seed, path, r, 0) for r in range(len(changes))]
        self.species, self.jumps, self.leaped_at, self.burst_end = range(len(x0)), 0, 0, 0
        self.gain = [max(0, *(changes[r][s] for r in named)) for s in self.species]
        self.loss = [max(0, *(-changes[r][s] for r in named)) for s in self.species]

    def rate(self, r, shift=None):
        x = [n + by for n, by in zip(self.x, shift or [0] * len(self.x), strict=True)]
        possible = all(n + by >= 0 for n, by in zip(x, self.changes[r], strict=True))
        return self.rates[r](x) if possible else 0

    def fire(self, r):
        self.x = [n + by for n, by in zip(self.x, self.changes[r], strict=True)]
        self.fired[r] += 1
        self.next_point[r] += gap(self.seed, self.path, r, self.fired[r])

    def leap(self, amounts):
        for r, amount in amounts.items():
            self.operational[r] += amount
            while self.next_point[r] < self.operational[r]:
                self.fire(r)

    def exactly(self, channels, duration, most=math.inf):
        """Return the time that is left over after `most` firings."""
        while most and channels:
            w = {r: self.rate(r) for r in channels}
            waits = [((self.next_point[r] - self.operational[r]) / w[r], r) for r in w if w[r]]
            wait, winner = min([*waits, (duration, -1)])
            for r in channels:
                self.operational[r] += w[r] * wait
            if winner < 0:
                break
            self.fire(winner)
            self.jumps += 1
            duration, most = duration - wait, most - 1
        return 0 if most else duration

    def flows(self, amounts):
        """Return how much the leaps add to each species, and how much they take."""
        return [
            [
                sum(a * max(sign * self.changes[r][s], 0) for r, a in amounts.items())
                for s in self.species
            ]
            for sign in (1, -1)
        ]

    def vanishes(self, r, high, low):
        """Whether a rate that is monotone in the counts is zero in only a part of their range."""
        ends = (zip(self.x, shift, strict=True) for shift in (high, [-n for n in low]))
        there = [self.rates[r]([n + by for n, by in end]) for end in ends]
        return min(there) <= 0 and any(there)

    def is_steep(self, r, amounts, time):
        rise, fall = self.flows(amounts)
        ahead = [n + up - down for n, up, down in zip(self.x, rise, fall, strict=True)]
        low, high = sorted([self.rate(r), self.rates[r](ahead)])
        return self.rate(r) > 0 and high > 8 * low and high * time > 0.1

    def fits(self, amounts, time, exact=()):
        high, low = (
            [
                m and math.floor(m + 8.5 * math.sqrt(n * m) + 12 * n)
                for m, n in zip(*pair, strict=True)
            ]
            for pair in zip(self.flows(amounts), (self.gain, self.loss), strict=True)
        )
        exactly = {r: self.rate(r) * time for r in exact}
        drift = [math.trunc(2 * (up - down)) for up, down in zip(*self.flows(exactly), strict=True)]
        above = [n + max(by, 0) for n, by in zip(high, drift, strict=True)]
        below = [n + max(-by, 0) for n, by in zip(low, drift, strict=True)]
        curved = (
            self.vanishes(r, above, below) or self.is_steep(r, amounts | exactly, time)
            for r in amounts
            if r in self.curved
        )
        return all(self.x[s] >= low[s] for s in self.species) and not any(curved)

    def safe_channels(self, members, watched):
        edge = [20 + 12 * max(self.gain[s], self.loss[s]) for s in self.species]
        scarce = {s for s in watched if self.x[s] < edge[s]}
        high, low = (
            [edge[s] if most[s] and s not in scarce else 0 for s in self.species]
            for most in (self.gain, self.loss)
        )
        for r in set(members) & set(self.named) & set(self.curved):
            if self.vanishes(r, high, low):
                scarce |= self.reads[r]
        named = [r for r in members if r in self.named]
        return [r for r in named if not any(self.changes[r][s] for s in scarce)], scarce

    def response(self, r, species):
        """Return Σ |∂w/∂x| x over some of the species."""
        shifts = {s: [int(s == other) for other in self.species] for s in self.reads[r] & species}
        return sum(abs(self.rate(r, shifts[s]) - self.rate(r)) * max(self.x[s], 1) for s in shifts)

    def advance(self, members, duration, watched):
        while duration > 0:
            if self.jumps < self.burst_end:
                duration = self.exactly(members, duration, most=self.burst_end - self.jumps)
                continue
            safe, scarce = self.safe_channels(members, watched)
            w = {r: self.rate(r) for r in safe}
            others = [r for r in members if r not in w]
            rise, fall = self.flows(w)
            paces = [sum(self.rate(r) for r in others if r in self.named) / 128]
            leaped = {s for s in self.species if self.gain[s] or self.loss[s]} - scarce
            response = {r: self.response(r, leaped if r in w else {*self.species}) for r in members}
            for s in watched:
                paces.append((rise[s] + fall[s]) / (1.2 * max(self.x[s], 1)))
            for s in set().union(*(self.reads[r] for r in w)):
                row = sum(abs(self.changes[r][s]) * response[r] for r in members)
                paces.append(row / (0.6 * max(self.x[s], 1)))
            step = duration / max(1, math.ceil(duration * max(paces)))
            curved = set(self.named) & set(self.curved)
            fewest = min(128, 12 + len(self.changes) + len(self.named) + 2 * len(curved))
            while (pays := sum(w.values()) * step >= fewest) and not self.fits(
                {r: w[r] * step for r in w}, step, others
            ):
                step /= 2
            if not pays:
                self.burst_end = self.jumps + 32 + (self.jumps - self.leaped_at) // 4
                continue
            self.leaped_at = self.jumps
            self.leap({r: w[r] * step / 2 for r in w})
            change = {r: self.rate(r) - w[r] for r in w}
            self.exactly(others, step)
            second = {r: max(self.rate(r) + change[r], 0) * step / 2 for r in w}
            rise, fall = self.flows(second)
            if self.fits(second, step / 2) and all(rise[s] + fall[s] <= self.x[s] for s in watched):
                self.leap(second)
            else:
                self.advance(list(w), step / 2, watched)
                self.burst_end = 0
            duration -= step
