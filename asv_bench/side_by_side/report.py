"""The rows of a run as Markdown tables, and as a plot."""

import statistics
from pathlib import Path
from typing import Any

from .trials import US

Row = dict[str, Any]


def markdown(rows: list[Row]) -> str:
    """A table per measure."""
    tables = []
    for title, group in _by_measure(rows).items():
        peers = _peers(group)
        lines = [["tensor", US, *peers], ["---", *["---:"] * (1 + len(peers))]]
        for row in group:
            lines.append([_name(row), *(_cell(row, tool) for tool in (US, *peers))])
        lines.append(["geometric mean", "", *(_mean(group, peer) for peer in peers)])
        table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        tables.append(f"{title}: milliseconds, and in brackets the ratio to {US}'s\n\n{table}")
    return "\n\n".join(tables)


def plot(rows: list[Row], path: Path) -> None:
    """A panel per measure, with a dot for each peer's time over ours."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    groups = _by_measure(rows)
    heights = [len(group) + 1 for group in groups.values()]
    figure = Figure((7.5, 1 + 0.27 * sum(heights) + 0.3 * len(groups)), layout="constrained")
    panels = figure.subplots(len(groups), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    styles = dict(zip(_peers(rows), ("oC0", "sC1", "^C2", "DC4"), strict=False))
    marks = {}
    for axes, (title, group) in zip(panels, groups.items(), strict=True):
        for peer, style in styles.items():
            dots = [(ratio, y) for y, row in enumerate(group) if (ratio := _ratio(row, peer))]
            if dots:
                (marks[peer],) = axes.plot(*zip(*dots, strict=True), style)
            for dot in dots if peer == next(iter(styles)) else ():
                place = {"xytext": (6, 0), "textcoords": "offset points", "va": "center"}
                axes.annotate(f"{dot[0]:.2f}×", dot, fontsize=8, **place)
        axes.axvline(1, color="black", linewidth=1)
        axes.set_yticks(range(len(group)), map(_name, group))
        axes.set(xscale="log", ylim=(len(group) - 0.5, -0.5))
        axes.set_title(title, loc="left", fontsize=10)
        axes.grid(alpha=0.3)
        axes.margins(x=0.1)
    scale = panels[-1].xaxis
    low, high = scale.get_view_interval()
    scale.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
    scale.set_major_formatter(FuncFormatter(lambda ratio, _: f"{ratio:g}×"))
    scale.set_minor_formatter(NullFormatter())
    scale.set_label_text(f"the peer's time over {US}'s (right of the line, {US} is faster)")
    if marks:
        figure.legend(marks.values(), marks, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=130)


def _by_measure(rows: list[Row]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row["measure"], []).append(row)
    return groups


def _peers(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(tool for row in rows for tool in row["tools"] if tool != US))


def _name(row: Row) -> str:
    return Path(row["tensor"]).name.partition(".tns")[0]


def _ratio(row: Row, peer: str) -> float | None:
    ours, theirs = (row["tools"].get(tool, {}).get("seconds") for tool in (US, peer))
    return theirs / ours if ours and theirs else None


def _cell(row: Row, tool: str) -> str:
    result = row["tools"].get(tool, {})
    if "seconds" not in result:
        return result.get("failure", "").replace("|", "/")
    ratio = None if tool == US else _ratio(row, tool)
    return f"{result['seconds'] * 1e3:,.{1 if result['seconds'] >= 0.001 else 2}f}" + (
        f" ({ratio:.2f}×)" if ratio else ""
    )


def _mean(rows: list[Row], peer: str) -> str:
    ratios = [ratio for row in rows if (ratio := _ratio(row, peer))]
    if not ratios:
        return ""
    partial = f", on {len(ratios)} of {len(rows)}" if len(ratios) < len(rows) else ""
    return f"{statistics.geometric_mean(ratios):.2f}×{partial}"
