# SPDX-License-Identifier: GPL-2.0
"""Results as Markdown tables and an SVG chart."""

import html
import json
import re
from pathlib import Path
from typing import Any, Sequence

from catalogue import GROUPS, MAIN
from peers import Thin
from rows import OURS, Figures, Goal, Row

Results = dict[str, dict[str, Any]]
COLUMNS = {"small": "first", "large": "second"}


def number(value: float) -> str:
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.1f}" if abs(value) >= 10 else f"{value:.2f}"


def verdict(goal: Goal, figures: Figures) -> str:
    value = goal.value(figures)
    if value is None:
        return ""
    bound = f"{'≥' if goal.at_least else '≤'} {goal.limit:g}"
    if goal.against:
        digits = 3 if value < 0.2 else 2
        bound = f"{value:.{digits}f} of {COLUMNS.get(goal.against, goal.against)}, {bound}"
    return bound if goal.met(figures) else f"**{bound}: missed**"


def table(rows: Sequence[Row], results: Results) -> str:
    rows = [row for row in rows if row.name in results]
    names: list[str] = [name for row in rows for name in results[row.name]["figures"]]
    columns = sorted(set(names), key=lambda name: (name.startswith(OURS), name == "large", name))
    lines = [["Row", "What", *(COLUMNS.get(name, name) for name in columns), "Result and goal"],
             ["---", "---", *["---:"] * len(columns), "---"]]
    for row in rows:
        result = results[row.name]
        figures = result["figures"]
        notes = [result.get("error"), *(verdict(goal, figures) for goal in row.goals)]
        title = row.title.replace("instructions", result["cost_unit"])
        lines.append([f"`{row.name}`", title,
                      *(number(figures[name]) if name in figures else "" for name in columns),
                      "; ".join(filter(None, notes))])
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines) if rows else ""


def tables(results: Results) -> str:
    parts = ((group, table(rows, results)) for group, rows in GROUPS.items())
    return "\n".join(f"## {group}\n\n{text}" for group, text in parts if text)


def chart(results: Results) -> str:
    """One bar for each row of the main table: our figure as a share of dm-thin's."""
    shares = [(row, row.goals[0].value(results[row.name]["figures"]))
              for row in MAIN if row.name in results]
    bars = [(row, value) for row, value in shares if value is not None]
    left, top, pitch, width = 370, 56, 24, 340
    unit = width / max([1, *(value for _, value in bars)])
    bottom = top + pitch * len(bars)
    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" width="770" height="{bottom + 12}" '
             'font-family="sans-serif" font-size="12">',
             '<rect width="100%" height="100%" fill="white"/>',
             f'<text x="10" y="22" font-size="14" font-weight="bold">{OURS} as a share of '
             f'{Thin.name} (shorter is better; the tick is the goal)</text>']
    for index, (row, value) in enumerate(bars):
        y, goal = top + pitch * index, row.goals[0].limit
        parts += [
            f'<text x="{left - 8}" y="{y + 13}" text-anchor="end">{html.escape(row.title)}</text>',
            f'<rect x="{left}" y="{y}" width="{unit:.0f}" height="17" fill="#e3e3e3"/>',
            f'<rect x="{left}" y="{y}" width="{value * unit:.0f}" height="17" fill="#2b6cb0"/>',
            f'<path d="M{left + goal * unit:.0f} {y - 2}v21" stroke="black"/>',
            f'<text x="{left + width + 10}" y="{y + 13}">{value:.2f}</text>']
    parts.append(f'<text x="{left + unit:.0f}" y="{top - 8}" text-anchor="end" fill="#555">'
                 f'{Thin.name} = 1</text>')
    return "\n".join([*parts, "</svg>\n"])


def update_docs(page: Path, fresh: Results) -> None:
    """Merge into the JSON beside the page; redraw the chart and each <!-- bench GROUP --> table."""
    record = page.with_suffix(".json")
    results = json.loads(record.read_text()) if record.exists() else {}
    results.update({name: result for name, result in fresh.items() if result["figures"]})
    record.write_text(json.dumps(results, indent=1, sort_keys=True) + "\n")
    page.with_suffix(".svg").write_text(chart(results))

    def section(match: "re.Match[str]") -> str:
        rows = GROUPS[match[2]]
        absent = ", ".join(f"`{row.name}`" for row in rows if row.name not in results)
        parts = [match[1], table(rows, results), f"Not measured: {absent}.\n" if absent else ""]
        return "\n".join(filter(None, parts)) + "\n<!-- end -->"

    page.write_text(re.sub(r"(<!-- bench (\w+) -->\n).*?<!-- end -->", section, page.read_text(),
                           flags=re.DOTALL))
