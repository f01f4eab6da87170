"""The folders depend on each other as docs/contributing.md says."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_each_folder_imports_only_from_those_above_it():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/contributing.md").read_text(), re.MULTILINE)
    order = re.findall(r"`([\w/]+)", " ".join(rows))

    def place(path):
        return max((len(name), k) for k, name in enumerate(order) if path.startswith(name))[1]

    for file in (ROOT / "rotavg_ros").glob("*/**/*.py"):
        own = file.relative_to(ROOT / "rotavg_ros").as_posix()
        for module in re.findall(r"from rotavg_ros\.([\w.]+) import", file.read_text()):
            if module not in ("core.config", "core.errors"):
                assert place(module.replace(".", "/")) <= place(own), f"{own} imports {module}"
