from pathlib import Path

import pytest

import nh_mpi
from nh_mpi.inputs.starts import read_points


def read(text, encoding="utf-8"):
    Path("starts.csv").write_bytes(text.encode(encoding))
    return read_points(Path("starts.csv"), nh_mpi.muller_brown()._model).tolist()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("# two points\nx,y\n-0.5,1.5\n\n#1,2\n2,3\n", "utf-8-sig"),
        ("sep=;\r\nY;X;note\r\n1,5;-0,5;a\r\n3;2;b\r\n", "utf-16"),
        ("-0.5 1.5\n2 3", "ascii"),
    ],
)
def test_table_as_users_save_it(text, encoding):
    assert read(text, encoding) == [[-0.5, 1.5], [2, 3]]


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#NAME?", "####", "nan", ""])
def test_cell_without_a_number_is_named_and_never_skipped(cell):
    with pytest.raises(nh_mpi.InputError, match="line 2: each value"):
        read(f"x,y\n{cell},1\n2,3\n")
