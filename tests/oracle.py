"""The paper's split equation, transcribed literally and slowly. It shares no code with splitlib.

It steps through every switch of the kernel, and integrates each channel's operational time.
"""

import math

WORD = 2**32


def philox(counter, key):
    (a, b, c, d), (k0, k1) = counter, key
    for _ in range(10):
        high0, low0 = divmod(0xD2511F53 * a, WORD)
        high1, low1 = divmod(0xCD9E8D57 * c, WORD)
        a, b, c, d = high1 ^ b ^ k0, low1, high0 ^ d ^ k1, low0
        k0, k1 = (k0 + 0x9E3779B9) % WORD, (k1 + 0xBB67AE85) % WORD
    return a, b, c, d


def uniforms(seed, path, channel, index):
    a, b, c, d = philox((index % WORD, index // WORD, channel, path), (seed % WORD, seed // WORD))
    return [((high * WORD + low) // 2**12 + 0.5) / 2**52 for high, low in ((a, b), (c, d))]


def gap(seed, path, channel, index):
    return -math.log(uniforms(seed, path, channel, index)[0])


def thinned(rate, t_end, seed, path):
    """Yield the firing times of channel 0, for a falling `rate` that depends on time alone."""
    t, width, index, left = 0.0, 1.0, 0, gap(seed, path, 0, 0)
    while t < t_end:
        while (0.75 * rate(t) - rate(t + width)) * width > 4:
            width /= 2
        bound, end = rate(t), t + width
        while t + left / bound < min(end, t_end):
            t += left / bound
            if uniforms(seed, path, 0, index)[1] * bound < rate(t):
                yield t
            index += 1
            left = gap(seed, path, 0, index)
        left -= (end - t) * bound
        t = end
        if t % (2 * width) == 0:
            width *= 2


def jumps(x0, changes, propensities, t_end, seed, path, first=(), h=0, shift=0, cap=math.inf):
    """Yield (time, channel, state) for Y = Y₀ + Σ ν Π(∫(1 ± σ_h(s + shift·h)) w(Y) ds)."""
    x, t, turn = list(x0), 0.0, 0
    channels = range(len(changes))
    operational = [0.0 for _ in channels]
    next_point = [gap(seed, path, r, 0) for r in channels]
    fired = [0 for _ in channels]
    while True:
        sigma = (1 - 2 * (turn % 2)) if h else 0
        switch = (turn + 1) * h / 2 - shift * h if h else math.inf
        speed = [
            (1 + sigma if r in first else 1 - sigma) * propensities[r](x)
            if all(n + by >= 0 for n, by in zip(x, changes[r], strict=True))
            else 0
            for r in channels
        ]
        wait, winner = min(
            ((next_point[r] - operational[r]) / speed[r] if speed[r] else math.inf, r)
            for r in channels
        )
        if min(t + wait, switch) > t_end:
            return
        for r in channels:
            operational[r] += speed[r] * min(wait, switch - t)
        if t + wait >= switch:
            t, turn = switch, turn + 1
            continue
        t += wait
        x = [min(n + by, cap) for n, by in zip(x, changes[winner], strict=True)]
        fired[winner] += 1
        next_point[winner] += gap(seed, path, winner, fired[winner])
        yield t, winner, x
