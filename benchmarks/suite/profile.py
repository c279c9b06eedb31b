"""The performance profile of our solver and the baseline."""

import numpy as np


def plot(comparisons, path):
    """A stopped run may have ended at any later time, so each solver's profile is a band."""
    from matplotlib.figure import Figure

    pairs = [(each.ours, each.baseline) for each in comparisons if each.ratio]
    best = np.array([min(run.seconds for run in pair if run.optimal) for pair in pairs])
    factors, figure = np.geomspace(1, 100, 300), Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots()
    for label, runs in zip(("benders", "peer"), zip(*pairs, strict=True), strict=False):
        within = (np.array([run.seconds for run in runs]) / best)[:, None] <= factors
        finished = within[[run.optimal for run in runs]].sum(axis=0) / len(pairs)
        (line,) = axes.step(factors, finished, where="post", label=label, linewidth=2)
        axes.fill_between(factors, finished, within.mean(axis=0), step="post", color=line.get_color(), alpha=0.1)
    axes.set(xscale="log", xlim=(1, 100), ylim=(0, 1), ylabel=f"share of {len(pairs)} instances")
    axes.set_xticks(ticks := [1, 2, 5, 10, 20, 50, 100], ticks)
    axes.set_xlabel("solved within this multiple of the better time")
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=90)
