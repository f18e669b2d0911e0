# SPDX-License-Identifier: GPL-2.0
"""What in a guest's kernel log fails a run."""

import re

FAULT = re.compile("|".join((
    r"\bWARNING:", r"\bBUG\b", r"\bOops\b", r"Kernel panic", r"general protection fault, ",
    r"\[ cut here \]", r"blocked for more than", r"detected (expedited )?stalls?\b",
    r"\bUBSAN:", r"kmemleak: (unreferenced|Kernel memory leak detector disabled)",
    r"page allocation failure", r"\bINFO: trying to register",
    r": [0-9a-f]{4} \[#\d+\]",  # how 6.1 begins an oops that is no page fault
)))
# The test library marks the start of each case in the log.
MARKER = re.compile(r"\] ktap: ")
EXCERPT_LINES = 70


def first_fault(log: str) -> str:
    """The first fault with the lines around it, or an empty string."""
    lines = log.splitlines()
    for index, line in enumerate(lines):
        if FAULT.search(line) and not MARKER.search(line):
            return "\n".join(lines[max(index - 3, 0):index + EXCERPT_LINES])
    return ""


def tail(log: str) -> str:
    """The dump of blocked tasks if there is one, or else the last lines."""
    start = log.rfind("sysrq: Show Blocked State")
    if start < 0:
        return "\n".join(log.splitlines()[-25:])
    return "\n".join(log[start:].splitlines()[:2 * EXCERPT_LINES])
