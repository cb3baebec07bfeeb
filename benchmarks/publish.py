"""Copy the tables and figures in results/ to the places that the README and docs/ mark for them."""

import re
import shutil

from benchmarks.harness import ROOT


def refresh(block: re.Match[str]) -> str:
    table = ROOT / "results" / f"{block[1]}.md"
    if not table.exists():
        return block[0]
    return f"<!-- table: {block[1]} -->\n{table.read_text(encoding='utf-8')}<!-- end -->"


if __name__ == "__main__":
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        text = page.read_text(encoding="utf-8")
        text = re.sub(r"<!-- table: (\S+) -->.*?<!-- end -->", refresh, text, flags=re.DOTALL)
        page.write_text(text, encoding="utf-8")
    for figure in ROOT.glob("results/*.png"):
        shutil.copy(figure, ROOT / "docs" / "figures")
