import errno

import pandas as pd
import polars
import pytest

from str_pipeline.cli.files import write_all
from str_pipeline.cli.tables import table_writer
from tests.pipeline.cli.shell import strd


def test_a_failed_command_leaves_the_output_alone(tmp_path):
    (tmp_path / "out.csv").write_text("before")
    strd("decompose", "-o", tmp_path / "out.csv", stdin="date,y\n2024-01-01,1\n", status=3)
    assert (tmp_path / "out.csv").read_text() == "before"


def test_no_file_is_replaced_unless_all_are_written(tmp_path):
    def run_out_of_space(stream):
        stream.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    first, second = tmp_path / "a", tmp_path / "b"
    first.write_text("before")
    with pytest.raises(OSError, match="No space") as raised:
        write_all({first: lambda stream: stream.write(b"after"), second: run_out_of_space})
    assert raised.value.filename == str(second)
    assert first.read_text() == "before" and list(tmp_path.iterdir()) == [first]


def test_links_and_permissions_survive(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(mode=0o600)
    link.symlink_to(real)
    write_all({link: lambda stream: stream.write(b"after")})
    assert link.is_symlink() and real.read_text() == "after" and real.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(("offset", "keeps_clock"), [("+05:30", True), ("+02:00", True), ("+02:17", False)])
def test_polars_opens_parquet_with_any_offset(offset, keeps_clock, tmp_path):
    stamps = pd.date_range(f"2024-01-01T00:00{offset}", periods=5, freq="h")
    path = tmp_path / "out.parquet"
    write_all({path: table_writer(pd.DataFrame({"ds": stamps, "y": 1.0}), path, "parquet")})
    opened = polars.read_parquet(path)["ds"]
    assert opened.to_list() == stamps.tolist()
    assert (opened.dt.hour().to_list() == stamps.hour.tolist()) == keeps_clock
