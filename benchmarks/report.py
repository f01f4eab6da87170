"""Hand out tables and plots, and on request put them in their place in the docs."""

import argparse
import io
import re
from collections.abc import Iterable

from matplotlib.figure import Figure
from PIL import Image

from benchmarks.runner import ROOT

DOCS = ROOT / "docs"


def add_docs_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--docs", action="store_true", help="write the results into docs/")


def save_figure(figure: Figure, name: str, into_docs: bool) -> None:
    """Write a PNG with a palette, which is a third of the size."""
    path, full = (DOCS / "images" if into_docs else ROOT / "out") / f"{name}.png", io.BytesIO()
    path.parent.mkdir(exist_ok=True)
    figure.savefig(full, dpi=90)
    Image.open(full).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path)
    print(f"\nWrote {path}")


def print_table(rows: Iterable[list[str]]) -> str:
    """Print and return a table whose first row is the header."""
    lines: list[str] = []
    for row in rows:
        line = "| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |"
        lines.append(line if lines else line + "\n" + "|---" * len(row) + "|")
        print(lines[-1], flush=True)
    return "\n".join(lines)


def update_docs(name: str, text: str) -> None:
    """Replace what stands between the comments `<!-- name -->` and `<!-- end -->`."""
    place = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        old = page.read_text(encoding="utf-8")
        if found := place.search(old):
            page.write_text(f"{old[: found.start()]}{text}\n\n{old[found.end() :]}", "utf-8")
            return
    raise SystemExit(f"no page in {DOCS} has the comment <!-- {name} -->")
