import json
import re

import jaxmttkrp as jm
from jaxmttkrp._cli import main


def test_json_is_what_python_returns(capsys):
    command = "stats example:flights --json --fiber-threshold 4 --block-size none"
    assert main(command.split()) == 0
    expected = jm.stats(jm.load_example(), fiber_threshold=4, block_size=None)
    assert json.loads(capsys.readouterr().out) == expected


def test_the_table_counts_modes_from_one_and_calls_the_imbalance_a_model(tmp_path, capsys):
    (file := tmp_path / "x.tns").write_text("1 1 1 5\n1 1 2 6\n2 2 2 7\n")
    assert main(["stats", str(file)]) == 0
    out = re.sub(" +", " ", capsys.readouterr().out)
    assert "mode 1 mode 2 mode 3\nmode order 1,2,3 2,1,3 " in out
    assert "index words\n coo 9 9 9\n" in out
    assert "Imbalance is a model" in out


def test_a_bad_limit_is_one_line(capsys):
    assert main(["stats", "example:flights", "--block-size", "0"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "--block-size" in line
