"""The performance page of the manual, and its chart."""

import datetime
import os
import platform
import textwrap
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jax

INTRODUCTION = """\
# Performance

`make bench` writes this page. It was measured on {date} on {cores} cores of {processor},
with Python {python} and JAX {jax}. {device}

Each row and its peer run on the same input, in float64. Where they compute the same thing, the
benchmark fails unless their results agree. A [chart](#every-comparison) ends the page.

- **Time** is the shortest of repeated calls where **Compile** is given; kernels, functions and
  likelihoods take turns with their peers, and have every parameter traced. Elsewhere it is that of
  a single run, which includes compilation unless the work was done before.
- **Memory** is what XLA reserves for the results and scratch of a kernel, function or likelihood,
  and otherwise the peak of the whole process.
- **Speed-up** is the peer's time over ours, so below 1 the peer wins. It varies from run to run,
  by a fifth on an idle machine, and by a factor of two on one whose cores are shared.
"""
CHART = """
## Every comparison

![The speed-up of every row that has a peer](figures/performance.png)
"""
HEADINGS = ("Work", "Time", "Compile", "Memory", "Peer", "Peer's time", "Speed-up")


class Section(NamedTuple):
    title: str
    sources: tuple[str, ...]
    """Modules and single cases. A case that is named goes there, and not with its module."""
    remark: str = ""


SECTIONS = (
    Section(
        "Small and medium fits",
        ("jobs", "likelihood.first_fit"),
        "A first fit waits for [compilation](compilation.md). Every fit of ours is a\n"
        "[global search](fitting.md#the-global-search) and gives standard errors.",
    ),
    Section("Dense likelihoods", ("likelihood", "jobs.large")),
    Section("Large maps and station networks", ("vecchia", "laplace", "space_time")),
    Section("Series and grids", ("series", "likelihood.toeplitz", "jobs.light_curves")),
    Section("Posteriors", ("sampling",)),
    Section("Matérn and the special functions", ("gram", "functions")),
    Section(
        "Other kernels beside Matérn",
        ("gram.families", "space_time.gneiting"),
        "Each row is a Gram matrix of 2000 points.",
    ),
    Section(
        "Growth with size",
        ("scaling", "vecchia.growth", "laplace.growth", "series.irregular_growth"),
    ),
)


def duration(seconds):
    if seconds is None:
        return ""
    value, unit = (seconds, "s") if seconds >= 1 else (seconds * 1e3, "ms")
    return f"{float(f'{value:.3g}'):g} {unit}"


def speedup(row):
    return row.theirs.seconds / row.ours.seconds


def cells(row):
    return [
        f"{row.work} ({row.note})" if row.note else row.work,
        duration(row.ours.seconds),
        duration(row.ours.compile_seconds),
        "" if row.ours.megabytes is None else f"{float(f'{row.ours.megabytes:.3g}'):g} MB",
        row.peer or "",
        duration(row.theirs.seconds) if row.theirs else "",
        f"{speedup(row):.3g}" if row.theirs else "",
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


def draw_bars(ax, rows):
    ratios = [speedup(row) for row in rows]
    colours = ["#3b7dbf" if ratio >= 1 else "#d9822b" for ratio in ratios]
    bars = ax.barh(range(len(rows)), [ratio - 1 for ratio in ratios], 0.7, 1, color=colours)
    ax.bar_label(bars, [f"{ratio:.3g}" for ratio in ratios], padding=3, fontsize=8)
    labels = [f"{row.work}, against {row.peer}".replace("`", "") for row in rows]
    ax.set_yticks(range(len(rows)), [textwrap.fill(label, 80) for label in labels], fontsize=8)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.axvline(1, color="grey", linewidth=0.8)
    ax.tick_params(axis="x", labelbottom=True, labelsize=8)


def chart(groups, path):
    """A panel for each section that has rows with a peer."""
    from matplotlib.figure import Figure

    panels = {s.title: [row for row in rows if row.theirs] for s, rows in groups.items()}
    panels = {title: rows for title, rows in panels.items() if rows}
    counts = [len(rows) for rows in panels.values()]
    figure = Figure(figsize=(10, 0.3 * sum(counts) + 0.6 * len(counts)), layout="constrained")
    axes = figure.subplots(len(panels), sharex=True, height_ratios=counts, squeeze=False)[:, 0]
    for ax, (title, rows) in zip(axes, panels.items(), strict=True):
        draw_bars(ax, rows)
        ax.set_title(title, loc="left", fontsize=10, fontweight="bold")
    ratios = [speedup(row) for rows in panels.values() for row in rows]
    # The margins leave room for the numbers at the ends of the bars.
    axes[-1].set(xscale="log", xlim=(min(*ratios, 1) / 4, 4 * max(*ratios, 1)))
    axes[-1].xaxis.set_major_formatter("{x:g}")
    axes[-1].set_xlabel("the peer's time over ours; left of 1, the peer wins")
    figure.savefig(path, dpi=100)


def grouped(results):
    """The rows of each section."""
    places = {source: section for section in SECTIONS for source in section.sources}
    groups = {section: [] for section in SECTIONS}
    for name, rows in results.items():
        groups[places.get(name) or places[name.partition(".")[0]]] += rows
    return {section: rows for section, rows in groups.items() if rows}


def write(results, docs):
    """`results` maps each case's name to its rows."""
    groups = grouped(results)
    text = INTRODUCTION.format(
        date=datetime.date.today(),
        cores=os.cpu_count(),
        processor=processor(),
        python=platform.python_version(),
        jax=version("jax"),
        device=device(),
    )
    for section, rows in groups.items():
        parts = (f"## {section.title}", section.remark, table(rows))
        text += "".join(f"\n{part}\n" for part in parts if part)
    (docs / "performance.md").write_text(text + CHART)
    chart(groups, docs / "figures" / "performance.png")
