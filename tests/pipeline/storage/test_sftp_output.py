"""An output folder on a real SFTP server, which this module starts on loopback."""

import asyncio
import threading

import asyncssh
import pytest

from str_pipeline.outputs import read_output
from tests.pipeline.harness import daily_fleet
from tests.pipeline.incremental.feeds import ParquetPipeline

pytestmark = pytest.mark.slow


class Password(asyncssh.SSHServer):
    def password_auth_supported(self):
        return True

    def validate_password(self, username, password):
        return (username, password) == ("strd", "throwaway-pw")


@pytest.fixture
def on_write():
    """Functions that the server calls before it writes a block of any file."""
    return []


@pytest.fixture
def output(tmp_path, on_write):
    (root := tmp_path / "server").mkdir()

    class Files(asyncssh.SFTPServer):
        def write(self, file, offset, data):
            for function in on_write:
                function(offset)
            return super().write(file, offset, data)

    async def listen():
        return await asyncssh.listen(
            "127.0.0.1",
            0,
            config=None,
            gss_host=None,
            server_factory=Password,
            server_host_keys=[asyncssh.generate_private_key("ssh-ed25519")],
            sftp_factory=lambda channel: Files(channel, chroot=root),
        )

    loop = asyncio.new_event_loop()
    server = loop.run_until_complete(listen())
    (thread := threading.Thread(target=loop.run_forever, daemon=True)).start()
    login = {"username": "strd", "password": "throwaway-pw", "allow_agent": False, "look_for_keys": False}
    yield {"path": f"sftp://127.0.0.1:{server.get_port()}/out", "storage_options": login}
    loop.call_soon_threadsafe(server.close)
    loop.call_soon_threadsafe(loop.stop)
    thread.join()


def test_a_file_is_whole_during_an_upload_and_after_one_that_fails(pipeline, tmp_path, output, on_write):
    pipeline.configure(output=output)
    folder, file, seen = pipeline.store.folder, tmp_path / "server/out/shops/alerts.json", set()
    folder.write("alerts.json", b"old")
    on_write.append(lambda offset: seen.add(file.read_bytes()))
    folder.write("alerts.json", new := b"new" * 50_000)
    assert seen == {b"old"} and file.read_bytes() == new

    def fill_up(offset):
        if offset:
            raise asyncssh.SFTPFailure("No space left on device")

    on_write.append(fill_up)
    with pytest.raises(OSError, match=r"No space|size mismatch"):
        folder.write("alerts.json", bytes(150_000))
    assert file.read_bytes() == new and list(file.parent.iterdir()) == [file]


def test_a_pipeline_keeps_its_rows_there(tmp_path, output):
    fleet, model = daily_fleet(["a"], 31), {"terms": [{"kind": "trend"}]}
    pipeline = ParquetPipeline(tmp_path, fleet.head(30), output=output, model=model, retention={"runs": 1})
    pipeline.run()
    pipeline.feed(fleet.tail(1))
    run_id = pipeline.run()["run_id"]
    assert list(read_output(pipeline.file, "components")["y"]) == list(fleet["y"])
    assert pipeline.store.run_ids() == [run_id]
