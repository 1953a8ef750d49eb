"""The parser of plain digits agrees with Python's, or declines."""

import numpy as np
import pytest

from jaxmttkrp._io.text.digits import parse_digits


@pytest.mark.parametrize("layout", ["{} {} {}\n", "{}\t{}\t{:.7}.{}\n"])
@pytest.mark.parametrize("longest", range(1, 9))
def test_numbers_of_every_length_are_exact(layout, longest):
    rng = np.random.default_rng(0)
    draws = rng.integers([0, 1], [10**8, longest + 1], (8000, 2)).tolist()
    digits = [f"{number:08}"[:length] for number, length in draws]
    lines = [layout.format(*digits[i : i + 4]) for i in range(0, len(digits), 4)]
    coords, values = parse_digits("".join(lines).encode(), 2, layout[2].encode())
    assert coords.T.tolist() == [list(map(int, line.split()[:2])) for line in lines]
    assert values.tolist() == [float(line.split()[2]) for line in lines]


@pytest.mark.parametrize(
    "line",
    [
        b"1 123456789 3.0\n",
        b"1 2 99999999.99999999\n",
        b"1 2 -3.0\n",
        b"1 2 3.0e1\n",
        b"1 2 3\n",
        b"1 2.0 3\n",
        b"1  3.0\n",
        b"1 2 3.0 4 5 6.0\n",
        b"\n",
        b"7",
    ],
)
def test_any_other_line_is_declined(line):
    assert parse_digits(b"1 2 3.0\n" + line, 2, b" ") is None
