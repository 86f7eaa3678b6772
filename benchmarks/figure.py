"""The picture at the top of docs/performance.md."""

import numpy as np
from matplotlib.figure import Figure


def draw(results, path):
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    speed, error = figure.subplots(1, 2)
    ratios = {name: ms["niimath"] / ms["robust"] for name, ms in results["per_volume_ms"].items()}
    bars(speed, ratios, "{:.0f}×", "Speed, as a multiple of niimath's (longer is better)")
    ratios = {case: ours / theirs for case, (theirs, _, ours) in results["errors_mm"].items()}
    bars(error, ratios, "{:.2f}", "Error, as a share of the best peer's (shorter is better)")
    figure.savefig(path, dpi=100)


def bars(axes, values, label, title):
    places = np.arange(len(values))
    axes.bar_label(axes.barh(places, values.values(), color="#2b7bba"), fmt=label, padding=3)
    axes.axvline(1, color="#d1495b", label="the peer")
    axes.set_yticks(places, values)
    axes.invert_yaxis()
    axes.set_title(title, fontsize=11)
    axes.margins(x=0.1)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.08), frameon=False)
