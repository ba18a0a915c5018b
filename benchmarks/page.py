"""The performance page of the manual, and its chart."""

import datetime
import os
import platform
from importlib.metadata import version
from pathlib import Path

import jax

INTRODUCTION = """\
# Performance

`make bench` writes this page. It was measured on {date} on {cores} cores of {processor},
with Python {python} and JAX {jax}. {device}

Each row and its peer run on the same input, in float64, with every parameter
traced. Where they compute the same thing, the benchmark fails unless their results agree.

- **Time** is the shortest of repeated calls; kernels, functions and likelihoods take turns with
  their peers. Where **Compile** is empty, it is that of a single first call, compilation included.
- **Memory** is what XLA reserves for results and scratch, or for single calls the peak of the whole
  process.
- **Speed-up** is the peer's time over ours, so 0.5 means twice as slow. It varies from run to run,
  by a fifth on an idle machine, and by a factor of two on one whose cores are shared.

![Speed-up over each peer](figures/performance.png)
"""
HEADINGS = ("Work", "Time", "Compile", "Memory", "Peer", "Peer's time", "Speed-up", "Target")


def duration(seconds):
    if seconds is None:
        return ""
    value, unit = (seconds, "s") if seconds >= 1 else (seconds * 1e3, "ms")
    return f"{float(f'{value:.3g}'):g} {unit}"


def speedup(row):
    return row.theirs.seconds / row.ours.seconds


def met(row):
    if row.speedup:
        return speedup(row) >= row.speedup
    return not row.within_seconds or row.ours.seconds < row.within_seconds


def cells(row):
    target = f"{row.speedup:.2g}" if row.speedup else duration(row.within_seconds)
    return [
        f"{row.work} ({row.note})" if row.note else row.work,
        duration(row.ours.seconds),
        duration(row.ours.compile_seconds),
        "" if row.ours.megabytes is None else f"{float(f'{row.ours.megabytes:.3g}'):g} MB",
        row.peer or "",
        duration(row.theirs.seconds) if row.theirs else "",
        f"{speedup(row):.3g}" if row.theirs else "",
        target if met(row) else f"{target}, **missed**",
    ]


def table(rows):
    body = [cells(row) for row in rows]
    kept = [i for i in range(len(HEADINGS)) if any(line[i] for line in body)]
    lines = [HEADINGS, ["---"] * len(HEADINGS), *body]
    return "\n".join("| " + " | ".join(line[i] for i in kept) + " |" for line in lines)


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def device():
    first = jax.devices()[0]
    if first.platform == "cpu":
        return "Nothing here was run on a GPU or TPU."
    return f"JAX ran on one {first.device_kind}; peers that do not use JAX ran on the cores."


def chart(rows, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 0.33 * len(rows) + 1), layout="constrained")
    ax = figure.subplots()
    ratios = [speedup(row) for row in rows]
    ax.barh(range(len(rows)), [ratio - 1 for ratio in ratios], left=1, color="#3b7dbf")
    for place, (row, ratio) in enumerate(zip(rows, ratios, strict=True)):
        ax.text(1.15 * max(ratio, row.speedup, 1), place, f"{ratio:.3g}", va="center", fontsize=8)
    ax.plot([row.speedup for row in rows], range(len(rows)), "k|", markersize=13, label="target")
    labels = [f"{row.work}, against {row.peer}".replace("`", "") for row in rows]
    ax.set_yticks(range(len(rows)), labels, fontsize=8)
    ax.set(xscale="log", xlabel="the peer's time over ours", xlim=(0.2, 4 * max(ratios)))
    ax.axvline(1, color="grey", linewidth=0.8)
    ax.invert_yaxis()
    ax.legend(loc="lower right")
    figure.savefig(path, dpi=100)


def write(results, docs):
    """`results` maps each case's name to its rows."""
    sections = {"Beside other libraries": [], "Each family": [], "Growth with size": []}
    for name, rows in results.items():
        is_growth = name.startswith("scaling.") or name.endswith("growth")
        title = "Growth with size" if is_growth else "Beside other libraries"
        sections["Each family" if name == "gram.families" else title] += rows
    text = INTRODUCTION.format(
        date=datetime.date.today(),
        cores=os.cpu_count(),
        processor=processor(),
        python=platform.python_version(),
        jax=version("jax"),
        device=device(),
    )
    text += "".join(f"\n## {title}\n\n{table(rows)}\n" for title, rows in sections.items())
    (docs / "performance.md").write_text(text)
    compared = [row for row in sections["Beside other libraries"] if row.theirs and row.speedup]
    chart(compared, docs / "figures" / "performance.png")
