"""The table and the chart of a run."""

import numpy as np


def peer_name(row, peer):
    if peer == "r":
        return "R glasso" if row in ("glasso", "stocks") else "glmnet"
    return "scikit-learn" if peer == "sklearn" else peer


def fastest(row):
    """The fastest peer, its seconds, and "over " if it was stopped then and none did better."""
    for key, over in (("seconds", ""), ("cap", "over ")):
        if timed := {peer: facts[key] for peer, facts in row["peers"].items() if key in facts}:
            return *min(timed.items(), key=lambda item: item[1]), over
    return "none", np.nan, ""


def table(results):
    """Markdown. Where jaxprox ran in several environments, a cell has a figure for each."""
    head = "row|fastest peer|its time (s)|jaxprox (s)|ratio|passes|"
    head += "first call (s)|preparing (s)|memory (MB)"
    lines, notes, devices = [head.split("|"), ["---"] * 9], [], []
    for name, row in results.items():
        peer, seconds, over = fastest(row)
        figures = [
            (
                f"{run['seconds']:.3g}",
                f"{over}{seconds / run['seconds']:.2g}",
                f"{run['seconds'] / run['pass']:.0f}" if run["pass"] else "-",
                f"{run['compile'] + run['seconds']:.1f}",
                f"{run['prepare']:.2f}",
                f"{(run['memory'] or 0) / 1e6:.0f}",
            )
            for run in row["ours"]
        ]
        ours, ratio, *rest = (" / ".join(cell) for cell in zip(*figures, strict=True))
        theirs = peer_name(name, peer), f"{over}{seconds:.3g}"
        lines.append([name, *theirs, ours, ratio, *rest])
        others = [
            f"{peer_name(name, other)} {facts.get('note') or format(facts['seconds'], '.3g')}"
            for other, facts in row["peers"].items()
            if other != peer
        ]
        notes += [f"- {name}: {', '.join(others)}"] if others else []
        devices = [run["device"] for run in row["ours"]]
    body = [f"| {' | '.join(line)} |" for line in lines]
    others = ["", "The other peers, in seconds:", "", *notes] if notes else []
    return "\n".join([f"Device: {' / '.join(devices)}", "", *body, *others])


def chart(results, file):
    import matplotlib.pyplot as plt

    figure, axis = plt.subplots(figsize=(8, 3.4), layout="constrained")
    places, runs = np.arange(len(results)), next(iter(results.values()))["ours"]
    width = 0.8 / len(runs)
    for k, run in enumerate(runs):
        ratios = np.array([fastest(row)[1] / row["ours"][k]["seconds"] for row in results.values()])
        axis.bar(places + (k + 0.5) * width - 0.4, ratios - 1, width, bottom=1, label=run["device"])
    axis.axhline(1, color="grey", linewidth=0.8)
    axis.set(yscale="log", ylabel="fastest peer's time / jaxprox's")
    axis.yaxis.set_major_formatter("{x:g}")
    axis.set_xticks(places, list(results), rotation=40, ha="right")
    axis.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    figure.savefig(file, dpi=110)
