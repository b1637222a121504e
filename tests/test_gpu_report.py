from pathlib import Path

from tests import gpu_report


def test_a_part_that_fails_shows_its_traceback_and_stops_no_other(monkeypatch):
    Path("test_one.py").write_text("def test_it():\n    assert 1 + 1 == 3\n")
    monkeypatch.setattr(gpu_report, "TESTS", [str(Path("test_one.py").absolute())])
    parts = {"Broken": lambda *_: 1 / 0, "Tests": gpu_report.run_tests, "Fine": lambda *_: True}
    assert not gpu_report.report("cpu", Path("report.md"), parts)
    text = Path("report.md").read_text()
    for shown in ("ZeroDivisionError", "assert 1 + 1 == 3", "FAILED: Broken; Tests."):
        assert shown in text


def test_counts_that_differ_from_the_papers_are_caught():
    assert gpu_report.agrees("FastRFB-10", 0, [21_440], 22_000)
    assert not gpu_report.agrees("FastRFB-10", 0, [21_500], 22_000)
    assert not gpu_report.agrees("FastRFB-10", 0, [None], 22_000)
    assert not gpu_report.agrees("FastRFB-10", 1, [21_000], 22_000)
    assert gpu_report.agrees("OGDA", 1, [None], 10**6)
    assert gpu_report.agrees("FastRFB-5", 2, [173_720, 179_000], 10**6)
    assert not gpu_report.agrees("FastRFB-5", 2, [176_000, 179_000], 10**6)
