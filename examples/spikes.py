"""Find the spikes behind a noisy trace of overlapping echoes, with an error bar for each.

The trace is simulated. The solver is told neither the number of spikes nor the size of the noise.
"""

import matplotlib.pyplot as plt
import numpy as np

import bkjax

PLACES = [22, 50, 57, 88, 116, 122, 131, 163, 192, 198, 231]
HEIGHTS = [1.0, -1.4, 0.9, 0.5, 1.6, 1.1, -0.8, -1.1, 0.7, 1.3, -0.6]
SPIKES = dict(zip(PLACES, HEIGHTS, strict=True))


def ricker(lag, width=3.0):
    return (1 - (lag / width) ** 2) * np.exp(-((lag / width) ** 2) / 2)


def F(x, echoes, trace):
    return echoes @ x - trace


def main(size=256, deviation=0.1, picture="spikes.png"):
    samples = np.arange(size, dtype=np.float32)
    echoes = ricker(samples[:, None] - samples)
    x_true = np.float32([SPIKES.get(place, 0) for place in range(size)])
    noise = deviation * np.random.default_rng(0).standard_normal(size, np.float32)
    trace = echoes @ x_true + noise

    sol = bkjax.solve(F, np.zeros_like(trace), args=(echoes, trace), loss=bkjax.Squared())
    bars = bkjax.standard_errors(F, sol, args=(echoes, trace))
    error = bkjax.relative_error(sol.x, x_true)
    print(f"{sol}\n  error     {error:.1e}")

    figure, (top, bottom) = plt.subplots(
        2, figsize=(10, 4), height_ratios=(2, 3), sharex=True, layout="constrained"
    )
    top.plot(trace, ".", color="0.45", ms=3.5, label="trace")
    top.plot(echoes @ sol.x, lw=1.2, label="fit")
    bkjax.plot.signal(sol.x, x_true, errors=bars, ax=bottom).set(xlabel="sample", ylabel="")
    titles = "A noisy trace of overlapping echoes (simulated)", "The spikes behind it"
    for ax, title in zip((top, bottom), titles, strict=True):
        ax.set_title(title, loc="left", size=11, weight="bold")
        ax.set_yticks([-1, 0, 1])
        ax.margins(y=0.08)
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    figure.savefig(picture, dpi=110)
    return error


if __name__ == "__main__":
    main()
