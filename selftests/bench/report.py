# SPDX-License-Identifier: GPL-2.0
"""Results as Markdown tables and an SVG chart."""

import html
import json
import re
from pathlib import Path
from typing import Any, Sequence

from catalogue import GROUPS, OVERVIEW
from peers import Thin
from qcow2 import Qcow2
from rows import OURS, OUTSIDERS, Figures, Goal, Row
from zfs import Zfs

Results = dict[str, dict[str, Any]]
COLUMNS = {"small": "first", "large": "second"}
RIVALS = (Thin.name, Qcow2.name, Zfs.name, OURS)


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
        digits = goal.digits(value)
        bound = f"{value:.{digits}f} of {COLUMNS.get(goal.against, goal.against)}, {bound}"
    return bound if goal.met(figures) else f"**{bound}: missed**"


def remarks(result: dict[str, Any]) -> list[str]:
    return [*result.get("notes", []),
            *(f"{name} skipped: {why}" for name, why in result.get("skipped", {}).items())]


def markdown(lines: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def table(rows: Sequence[Row], results: Results) -> str:
    rows = [row for row in rows if row.name in results]
    names: list[str] = [name for row in rows for name in results[row.name]["figures"]]
    columns = sorted(set(names), key=lambda name: (name.startswith(OURS), name == "large",
                                                   name.lower()))
    lines = [["Row", "What", *(COLUMNS.get(name, name) for name in columns), "Result and goal"],
             ["---", "---", *["---:"] * len(columns), "---"]]
    for row in rows:
        result = results[row.name]
        figures = result["figures"]
        notes = [result.get("error"), *(verdict(goal, figures) for goal in row.goals),
                 *remarks(result)]
        title = row.title.replace("instructions", result["cost_unit"])
        lines.append([f"`{row.name}`", title,
                      *(number(figures[name]) if name in figures else "" for name in columns),
                      "; ".join(filter(None, notes))])
    return markdown(lines) if rows else ""


def tables(results: Results) -> str:
    parts = ((group, table(rows, results)) for group, rows in GROUPS.items())
    return "\n".join(f"## {group}\n\n{text}" for group, text in parts if text)


def headlines(results: Results) -> list[tuple[str, Figures]]:
    """The title of each row of the overview, and the figures of the rivals that it has."""
    titles = {row.name: row.title for rows in GROUPS.values() for row in rows}
    found = [(titles[row].replace("instructions", results[row]["cost_unit"]),
              {name: results[row]["figures"][name] for name in RIVALS
               if name in results[row]["figures"]})
             for row in OVERVIEW if row in results]
    return [(title, figures) for title, figures in found if figures]


def overview(results: Results) -> str:
    lines = [["Less is better", *RIVALS, "Least"], ["---", *["---:"] * len(RIVALS), "---"]]
    for title, figures in headlines(results):
        shown = {name: number(value) for name, value in figures.items()}
        least = number(min(figures.values()))
        lines.append([title, *(shown.get(name, "") for name in RIVALS),
                      ", ".join(name for name in shown if shown[name] == least)])
    return markdown(lines)


def panel(title: str, figures: Figures, x: int, y: int) -> list[str]:
    parts = [f'<text x="{x}" y="{y}" font-weight="bold">{html.escape(title)}</text>']
    for index, (name, value) in enumerate(figures.items()):
        top, length = y + 7 + 15 * index, max(1, 300 * value / (max(figures.values()) or 1))
        parts += [f'<text x="{x + 62}" y="{top + 10}" text-anchor="end">{name}</text>',
                  f'<rect x="{x + 68}" y="{top}" width="{length:.0f}" height="12" '
                  f'fill="{"#2b6cb0" if name == OURS else "#b8b8b8"}"/>',
                  f'<text x="{x + 73 + length:.0f}" y="{top + 10}">{number(value)}</text>']
    return parts


def chart(results: Results) -> str:
    """A panel for each row of the overview, with a scale of its own."""
    panels, width, height = headlines(results), 450, 92
    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" width="{2 * width + 20}" '
             f'height="{(len(panels) + 1) // 2 * height + 40}" font-family="sans-serif" '
             'font-size="11">',
             '<rect width="100%" height="100%" fill="white"/>',
             f'<text x="10" y="22" font-size="14" font-weight="bold">{OURS} beside its peers '
             '(shorter is better)</text>']
    for index, (title, figures) in enumerate(panels):
        parts += panel(title, figures, 10 + index % 2 * width, 50 + index // 2 * height)
    return "\n".join([*parts, "</svg>\n"])


def merge(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """Figures that a goal compares are replaced all together or not at all, so that each ratio
    comes from one run. An outsider's is replaced on its own, and else stays while the row
    measures the same thing on the same kind of machine."""
    alike = all(old.get(key) == new[key] for key in ("title", "kernel", "device", "cost_unit"))
    whole = set(new.get("left_out", [])) <= set(OUTSIDERS)
    if not whole and not (alike and new["figures"].keys() & OUTSIDERS):
        return old
    merged = {key: value for key, value in (new if whole else old).items()
              if key not in ("left_out", "skipped")}
    for result in (old, new) if alike else ():
        merged["figures"] = merged["figures"] | {
            name: value for name, value in result["figures"].items() if name in OUTSIDERS}
    if skipped := {name: why for name, why in new.get("skipped", {}).items()
                   if name not in merged["figures"]}:
        merged["skipped"] = skipped
    return merged


def update_docs(page: Path, fresh: Results) -> list[str]:
    """Merge into the JSON beside the page; redraw the chart and each <!-- bench GROUP --> table.
    Returns what was not taken, and why."""
    record = page.with_suffix(".json")
    results = json.loads(record.read_text()) if record.exists() else {}
    refused = []
    for name, result in fresh.items():
        old = results.get(name, {})
        if not result["figures"]:
            refused.append(f"{name} is not taken: it could not be measured")
        elif (merged := merge(old, result)) is old:
            absent = " and ".join(peer for peer in result["left_out"] if peer not in OUTSIDERS)
            refused.append(f"{name} is not taken: measure it with {absent}")
        else:
            results[name] = merged
    record.write_text(json.dumps(results, indent=1, sort_keys=True) + "\n")
    page.with_suffix(".svg").write_text(chart(results))

    def section(match: "re.Match[str]") -> str:
        if match[2] == "overview":
            return f"{match[1]}\n{overview(results)}\n<!-- end -->"
        rows = GROUPS[match[2]]
        absent = ", ".join(f"`{row.name}`" for row in rows if row.name not in results)
        parts = [match[1], table(rows, results), f"Not measured: {absent}.\n" if absent else ""]
        return "\n".join(filter(None, parts)) + "\n<!-- end -->"

    page.write_text(re.sub(r"(<!-- bench (\w+) -->\n).*?<!-- end -->", section, page.read_text(),
                           flags=re.DOTALL))
    return refused
