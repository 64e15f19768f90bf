"""Run all benchmarks, or those named, and put their tables into the pages of docs/."""

import re
import sys

from benchmarks import (
    algebra,
    estimators,
    faults,
    finance,
    inference,
    paper,
    peers,
    questions,
    reading,
    scale,
    signals,
    simulation,
    speed,
    stacks,
)
from benchmarks.tools import DOCS, isolated

MODULES = [
    speed,
    peers,
    scale,
    simulation,
    reading,
    estimators,
    inference,
    stacks,
    algebra,
    questions,
    finance,
    signals,
    faults,
    paper,
]
BENCHMARKS = {function.__name__: function for module in MODULES for function in module.BENCHMARKS}


def main(names):
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"no benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
    for name in names or BENCHMARKS:
        print(f"\n## {name}\n", flush=True)
        table = isolated(BENCHMARKS[name])
        print(table, flush=True)
        (page,) = (p for p in DOCS.rglob("*.md") if f"<!-- {name} -->" in p.read_text())
        before, after = re.split(f"<!-- {name} -->.*?<!-- end -->", page.read_text(), flags=re.S)
        page.write_text(f"{before}<!-- {name} -->\n\n{table}\n\n<!-- end -->{after}")


if __name__ == "__main__":
    main(sys.argv[1:])
