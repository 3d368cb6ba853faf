"""The gate's benchmark runs at a small size. Its times are not looked at."""

import auto_accept


def test_it_reports_every_gate_and_batch(capsys):
    auto_accept.main(["--shrink", "500", "--rounds", "1", "--device", "cpu"])
    rows = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
    assert len(rows) == 2 + 3 + len(auto_accept.BATCHES)
