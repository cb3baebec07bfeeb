"""Copy the tables and figures in results/ to the places that RESULTS.md and docs/ mark for them."""

import collections
import re
import shutil
from pathlib import Path

from benchmarks.harness import ROOT

BLOCK = re.compile(r"<!-- table: (\S+) -->(.*?)<!-- end -->", re.DOTALL)
DEVICE = re.compile(r"^Device[^:\n]*: (.*)$", re.MULTILINE)
FOR_PAGE, FOR_TABLE = "Device for this page: ", "Device for this table: "


def refreshed(page: str, results: Path) -> str:
    """The page with its tables renewed. Its usual device is named once, and any other each time."""
    stated = re.search(f"^{FOR_PAGE}(.*)$", page, re.MULTILINE)
    tables: dict[str, tuple[str, str | None]] = {}
    for name, old in BLOCK.findall(page):
        path = results / f"{name}.md"
        text = path.read_text(encoding="utf-8") if path.exists() else old
        if text.strip():
            device = DEVICE.search(text) or stated
            tables[name] = DEVICE.sub("", text).strip(), device and device[1]
    if not tables:
        return page
    usual = collections.Counter(device for _, device in tables.values()).most_common(1)[0][0]
    first = next(name for name, (_, device) in tables.items() if device == usual)

    def write(block: re.Match[str]) -> str:
        if block[1] not in tables:
            return block[0]
        table, device = tables[block[1]]
        if device and (device != usual or block[1] == first):
            table += f"\n\n{FOR_PAGE if device == usual else FOR_TABLE}{device}"
        # Without the blank line, some renderers take the comment for one more row.
        return f"<!-- table: {block[1]} -->\n{table}\n\n<!-- end -->"

    return BLOCK.sub(write, page)


if __name__ == "__main__":
    for path in [ROOT / "benchmarks" / "RESULTS.md", *ROOT.glob("docs/*.md")]:
        text = refreshed(path.read_text(encoding="utf-8"), ROOT / "results")
        path.write_text(text, encoding="utf-8")
    for figure in ROOT.glob("results/*.png"):
        shutil.copy(figure, ROOT / "docs" / "figures")
