import re
import runpy
import sys
from pathlib import Path

from matplotlib.image import imread

SCRIPT = Path(__file__).parents[2] / "examples" / "paper_tables.py"


def test_quick_mode_matches_the_paper_and_draws_its_figures(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(SCRIPT), "--quick", "--output", str(tmp_path / "new")])
    runpy.run_path(str(SCRIPT), run_name="__main__")
    output = capsys.readouterr().out
    before, table_3 = output.split("Table 3")
    # In Table 3 the second count is that of a method which only stands in for the paper's.
    counts = re.findall(r"(\d+) \((\d+)\)", before) + re.findall(r"(\d+) \((\d+)\)", table_3)[::2]
    assert len(counts) == 10
    assert all(abs(int(ours) - int(published)) <= 4 for ours, published in counts)
    assert "stalled" not in output
    for number in range(1, 5):
        assert imread(tmp_path / "new" / f"figure_{number}.png").std() > 0
