"""`rotavg view`, and its page in a real browser."""

import json
import os
import shlex
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import yaml

import laps
from benchmarks.situations import changed
from rotavg_ros import Edge, Prior
from rotavg_ros.cli.main import main
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.g2o import g2o_lines
from rotavg_ros.formats.state import Journal

AWKWARD = {20: "</script><b id=x>", 170: "$(touch made) `touch made` 'a\"", 60: "-x", 110: "é ;"}
# Where on the screen a point of the map is.
PIXEL = """const [x, y] = arguments[0], {xaxis, yaxis} = map._fullLayout;
const box = map.getBoundingClientRect();
return [box.left + xaxis._offset + xaxis.l2p(x), box.top + yaxis._offset + yaxis.l2p(y)];"""


class Page:
    def __init__(self, browser, path):
        self.browser, self.script = browser, browser.execute_script
        browser.get("about:blank")
        browser.get_log("performance")
        browser.get(path.as_uri())
        self.wait("document.body.dataset.ready")

    def wait(self, condition):
        end = time.monotonic() + 60  # Only a failing test waits this long.
        while not self.script(f"return Boolean({condition})"):
            assert time.monotonic() < end, (condition, self.browser.get_log("browser"))
            time.sleep(0.02)

    def find(self, selector):
        return self.browser.find_elements("css selector", selector)

    def text(self, selector):
        return self.find(selector)[0].get_attribute("textContent")

    def column(self, number):
        return self.script(
            "return [...document.querySelectorAll('tbody tr')]"
            f".map((row) => row.cells[{number}].textContent)"
        )

    def mouse(self, kind, x, y, **more):
        self.browser.execute_cdp_cmd(
            "Input.dispatchMouseEvent", {"type": f"mouse{kind}", "x": x, "y": y, **more}
        )

    def click_on_map(self, point):
        pixel = self.script(PIXEL, list(point[:2]))
        self.mouse("Moved", *pixel)
        self.wait("map._hoverdata")
        for kind in "Pressed", "Released":
            self.mouse(kind, *pixel, button="left", clickCount=1)

    def assert_quiet(self):
        errors = [entry for entry in self.browser.get_log("browser") if entry["level"] == "SEVERE"]
        events = [json.loads(e["message"])["message"] for e in self.browser.get_log("performance")]
        urls = [e["params"]["request"]["url"] for e in events if e["method"].endswith("WillBeSent")]
        assert errors == []
        assert [url for url in urls if not url.startswith("data:")] == [self.browser.current_url]


def write(path, edges, **more):
    path.write_text("\n".join(g2o_lines(None, edges, GraphFile([], **more))) + "\n")
    return path


@pytest.fixture
def view(browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def opened(source, *flags):
        assert main(["view", str(source), "-o", "map.html", *flags]) == 0
        return Page(browser, tmp_path / "map.html")

    return opened


def with_two_false_loops(names=None):
    edges, names = [*laps.drive(), laps.false_loop(20, 170), laps.false_loop(60, 110)], names or {}
    return [
        changed(e, source=names.get(e.source, e.source), target=names.get(e.target, e.target))
        for e in edges
    ]


def run_offered(page, tmp_path):
    """As a user would: pasted into a shell. It returns the overruled edges of the report."""
    definition = f'rotavg() {{ {shlex.quote(sys.executable)} -m rotavg_ros.cli.main "$@"; }}'
    command = f"{definition}\n{page.text('#solve')} --report report.json"
    subprocess.run(["bash", "-c", command], check=True, cwd=tmp_path, env=os.environ)
    report = json.loads((tmp_path / "report.json").read_text())
    ruled = (row for row in report["edges"] if row["overrule"])
    return {(row["source"], row["target"]): row["verdict"] for row in ruled}, report["config"]


def test_a_click_selects_the_edge_and_the_offered_command_changes_its_verdict(view, tmp_path):
    source = write(tmp_path / "my drive.g2o", with_two_false_loops())
    page = view(source, "--gate", "6", "--reject", "0", "100", "--datum", "-1.5", "2", "3")
    assert page.column(0) == ["0 → 100", "60 → 110", "20 → 170"]
    page.find("th button")[3].click()
    page.find("th button")[3].click()
    assert page.column(3) == sorted(page.column(3), key=float, reverse=True)

    start, end = np.array(page.script("return [data.corrected[20], data.corrected[170]]"))
    page.click_on_map(0.3 * start + 0.7 * end)
    page.wait("selected")
    assert page.text("#name") == "rejected loop 20 → 170"
    assert "where the odometry could have drifted" in page.text("#reason")
    assert page.text("tr[aria-selected=true] td") == "20 → 170"
    page.find("#force")[0].click()

    page.find("tbody tr")[page.column(0).index("0 → 100")].click()
    page.wait("selected.order === 100")
    assert page.script("return map.data.at(-1).x") == page.script(
        "return [data.corrected[0][0], data.corrected[100][0]]"
    )
    verdicts, config = run_offered(page, tmp_path)
    assert verdicts == {(0, 100): "rejected", (20, 170): "accepted"} and config["gate"] == 6

    page.find("#solid")[0].click()
    page.wait("map.querySelector('canvas') && map.data[0].type === 'scatter3d'")
    page.assert_quiet()


def test_keys_stay_text_in_the_page_and_in_its_commands(view, tmp_path):
    page = view(write(tmp_path / "<i>$x.g2o", with_two_false_loops(AWKWARD)))
    pairs = [(AWKWARD[60], AWKWARD[110]), (AWKWARD[20], AWKWARD[170])]
    assert page.column(0) == [" → ".join(pair) for pair in pairs]
    assert page.text("h1") == "<i>$x.g2o" and not page.find("#x, i")
    for row in range(2):
        page.find("tbody tr")[row].click()
        page.find("#force")[0].click()
    assert run_offered(page, tmp_path)[0] == dict.fromkeys(pairs, "accepted")
    for line, pair in zip(page.text("#publish").splitlines(), pairs, strict=True):
        shell = ["bash", "-c", f'ros2() {{ printf %s "$6"; }}\n{line}']
        message = subprocess.run(shell, capture_output=True, text=True, cwd=tmp_path).stdout
        assert shlex.split(yaml.safe_load(message)["data"]) == ["force", *pair]
    assert not (tmp_path / "made").exists()
    page.assert_quiet()


def test_drives_fixes_and_the_truth_are_told_apart(view, tmp_path):
    fixes = [Prior(k, laps.truth(k).t + (k == 50) * np.array([9, 0, 0])) for k in range(0, 200, 5)]
    edges = [*laps.drive(), *laps.elsewhere(key=lambda k: 1000 + k)]
    rows = [np.r_[k, laps.truth(k).t + 7, laps.truth(k).R] for k in range(201)]
    np.savetxt(tmp_path / "truth.tum", rows, "%.9g")
    page = view(write(tmp_path / "in.g2o", edges, priors=fixes), "--truth", "truth.tum")
    legend = page.script("return map.data.map((trace) => trace.name)")
    wanted = {"truth", "after: drive 2, part 2", "rejected priors (1)", "95% uncertainty"}
    assert wanted <= set(legend), legend
    assert "2 parts" in page.text("#suspicions")
    assert page.script("return data.truth[0]") == pytest.approx([0, 0, 0], abs=0.1)
    page.click_on_map(fixes[10].position)
    page.wait("selected")
    assert page.text("#name") == "rejected position 50"
    page.assert_quiet()


def test_a_state_file_that_is_in_use_and_has_only_rotations_gives_a_page(view, tmp_path):
    turns = [changed(edge, translation=None) for edge in laps.drive()]
    with closing(Journal(tmp_path / "state.db")) as journal:
        journal.append([*turns, Edge(20, 170, (0, 0, 0, 1))], {}, [])
        page = view("state.db")
    assert "no positions" in page.text("#how") and page.column(0) == ["20 → 170"]
    page.assert_quiet()


def test_a_view_graph_gives_a_page(view, tmp_path):
    from core.drives import views

    page = view(write(tmp_path / "views.g2o", views(false_share=0.2)[0]))
    assert any("the other cameras' edges" in reason for reason in page.column(5))
    page.assert_quiet()


def test_a_long_drive_gives_a_small_page_that_pans_and_zooms(view, tmp_path):
    flags = "--keyframes", "45000", "--covisibility", "0", "--loop-every", "10"
    assert main(["simulate", "-o", str(tmp_path / "town.g2o"), *flags]) == 0
    page = view("town.g2o")
    assert Path("map.html").stat().st_size < 20e6
    (low, high), middle = page.script("return map.layout.xaxis.range"), (400, 400)
    page.mouse("Wheel", *middle, deltaX=0, deltaY=-300)
    page.wait(f"map.layout.xaxis.range[1] - map.layout.xaxis.range[0] < {0.95 * (high - low)}")
    low, _ = page.script("return map.layout.xaxis.range")
    page.mouse("Pressed", *middle, button="left", clickCount=1)
    page.mouse("Moved", 500, 400, button="left", buttons=1)
    page.mouse("Released", 500, 400, button="left", clickCount=1)
    page.wait(f"map.layout.xaxis.range[0] < {low}")
    page.assert_quiet()


def test_an_empty_graph_and_a_missing_library_are_named(tmp_path, capsys, monkeypatch):
    (empty := tmp_path / "empty.g2o").write_text("VERTEX_SE2 0 0 0 0\n")
    command = ["view", str(empty), "-o", str(tmp_path / "map.html")]
    assert main(command) == 1 and "has no edges" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    assert main(command) == 1 and "apt install python3-plotly" in capsys.readouterr().err
