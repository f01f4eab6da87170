"""Every text format, as people save it and as accidents leave it."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rotavg_ros import RotavgError
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.text import MAX_LINE_LENGTH

from .samples import plain

TURN = "0.6 -0.8 0 0.8 0.6 0 0 0 1"
SAMPLES = {
    "g2o": "VERTEX_SE3:QUAT 0 0.5 0 0 0 0 0 1\nEDGE_SE3:QUAT 0 1 1.5 2 3 0 0 0.6 0.8\n",
    "toro": "VERTEX2 0 0.5 0 0\nEDGE2 0 1 1.5 2 0.1 1 0 1 1 0 0\n",
    "tum": "0.5 1 2 3 0 0 0.6 0.8\n1.5 1 2 4 0 0 0 1\n",
    "csv": "time x y z qw qx qy qz\n0.5 1 2 3 0.8 0 0 0.6\n1.5 1 2 4 1 0 0 0\n",
    "kitti": "1 0 0 0.5 0 1 0 0 0 0 1 0\n0.6 -0.8 0 1 0.8 0.6 0 2 0 0 1 3\n",
    "egs": f"0 1 {TURN} 1 0 0\n2 1 {TURN} 0 1 0\n",
    "bundler": "1 0\n500.5 0 0\n0.6 -0.8 0\n0.8 0.6 0\n0 0 1\n1 2 3\n",
}
HABITS = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: f"# Straße\n{text}".encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "commas": lambda text: text.replace(" ", ","),
    "commas and spaces": lambda text: text.replace(" ", ", "),
    "decimal commas": lambda text: text.replace(".", ","),
    "semicolons": lambda text: text.replace(".", ",").replace(" ", ";"),
    "comments": lambda text: "# a, b\n\n" + text.replace("\n", " # note\n  \n"),
    "title": lambda text: "My first drive\n" + text,
    "no last newline": str.strip,
}


def content(path):
    graph = read_graph(path)
    poses = graph.vertices
    rows = poses and (poses.keys, poses.positions.tolist(), poses.quats_xyzw.tolist())
    return plain(graph.edges), rows


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("kind", SAMPLES)
def test_the_way_of_saving_changes_nothing(file_of, kind, habit):
    expected = content(file_of(SAMPLES[kind]))
    assert any(expected)
    assert content(file_of(HABITS[habit](SAMPLES[kind]))) == expected


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "is empty"),
        ("# only this\n", "is empty"),
        ("Dear reader,\nhello", "line 1: found 'Dear'; expected g2o"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", "binary data"),
        (b"#ROSBAG V2.0\n", "ROS 1 bag"),
        pytest.param(
            SAMPLES["g2o"] + "1" * (MAX_LINE_LENGTH + 1), "line 3: line too long", id="long"
        ),
        (SAMPLES["g2o"] + "\0" * 50, "line 3: binary data"),
        ("1 2 3 4 5\n", "line 1: found 5 columns; expected 8"),
        (SAMPLES["tum"] + "2.5 1 2", "line 3: found 3 columns"),
        (SAMPLES["tum"] + "2.5 1 2 nan 0 0 0 1", "line 3: a number is NaN"),
        (SAMPLES["tum"] + "2.5 1 2 1e300 0 0 0 1", "line 3: a number is too large"),
        (SAMPLES["kitti"] + "1 0 0 0 0 1 0 0 0 0 -1 0", "line 3: the 3x3 matrix is not a rotation"),
        (SAMPLES["csv"] + "2.5 1 2 4 1", "line 4: found 5 columns"),
        ("1.403.638 1 2 3 0 0 0 1", "line 1: '1.403.638' is not a number"),
        ("0 (1) (2) (3) 0 (0.6) 0 (0.8)\n" + SAMPLES["tum"], "line 1: '.1.' is not a number"),
        ("0.1 NA NA NA NA NA NA NA\n" + SAMPLES["tum"], "line 1: 'NA' is not a number"),
        (SAMPLES["g2o"] + "EDGE_SE2 1 2 1 0 0 #REF! 0 0 1 0 1", "line 3: '#REF!' is a spreadsheet"),
        (SAMPLES["egs"] + "3 4 1 0", "line 3: found 4 columns"),
        ("2" + SAMPLES["bundler"][1:], "line 6: the file ends after 1 of 2 cameras"),
        ("99999999999999999999 0\n", "not a number of cameras"),
        ("0 0\n", "no reconstructed camera"),
    ],
)
def test_a_wrong_file_is_refused_with_the_cause(file_of, data, cause):
    with pytest.raises(RotavgError, match=f"sample.*{cause}"):
        read_graph(file_of(data))


@pytest.mark.parametrize("cell", ["#VALUE!", "#N/A", '"#DIV/0!"', "#NAME?", "#WERT!", "#ЗНАЧ!"])
@pytest.mark.parametrize("between", " \t,;")
@pytest.mark.parametrize("kind", ["g2o", "tum", "kitti", "egs"])
def test_an_error_cell_is_no_comment(file_of, kind, between, cell):
    first, second = SAMPLES[kind].splitlines()
    text = f"{first}\n{cell} {second.partition(' ')[2]}\n".replace(" ", between)
    with pytest.raises(RotavgError, match=r"line 2: '#.*' is a spreadsheet's error"):
        read_graph(file_of(text))


@pytest.mark.parametrize("comment", ["#TODO!", "#NB! 3 laps", "#N/A means none", "#####", "## 1 2"])
def test_a_loud_comment_is_no_error_cell(file_of, comment):
    assert len(read_graph(file_of(f"{comment}\n{SAMPLES['tum']}")).vertices) == 2


@pytest.mark.parametrize(
    ("kind", "line"), [("g2o", "EDGE_SE2 1 1 0 0 0\n"), ("egs", f"3 3 {TURN} 0 0 1\n")]
)
def test_self_edges_are_skipped_with_one_warning(file_of, caplog, kind, line):
    assert content(file_of(SAMPLES[kind] + 2 * line)) == content(file_of(SAMPLES[kind]))
    (warning,) = caplog.messages
    assert "line 3: skipped a self-edge" in warning and "2 in all" in warning
    assert read_graph(file_of(line)).edges == []


def test_a_missing_file_and_a_strange_folder(tmp_path):
    with pytest.raises(RotavgError, match="absent: No such file"):
        read_graph(tmp_path / "absent")
    with pytest.raises(RotavgError, match="neither a bag"):
        read_graph(tmp_path)


DEBRIS = st.sampled_from(["", " ", "\n", "nan", "-inf", "1e308", "1e-320", "9" * 30, "-", ",", "²"])
DAMAGE = st.tuples(st.integers(0, 70), st.integers(0, 4), DEBRIS | st.text(max_size=3))


@pytest.mark.filterwarnings("error")
@settings(max_examples=150, suppress_health_check=list(HealthCheck))
@given(st.sampled_from(list(SAMPLES.values())), st.lists(DAMAGE, min_size=1, max_size=3))
def test_a_mangled_file_is_read_or_refused_by_name(file_of, text, damage):
    for start, length, debris in damage:
        text = text[:start] + debris + text[start + length :]
    try:
        graph = read_graph(file_of(text))
    except RotavgError as error:
        assert "sample" in str(error)
    else:
        assert graph.edges or len(graph.vertices)
