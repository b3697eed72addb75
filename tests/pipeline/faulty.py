"""`strd`, but it dies of SIGKILL just before it stores the KILL_COUNT-th file named like KILL_AT."""

import fnmatch
import os
import signal

from str_pipeline.cli import main
from str_pipeline.storage.folder import Folder, LocalFolder


def install(pattern, count):
    seen = []

    class Fatal:
        def __init__(self, writing, folder, name):
            self.name, self.inner = name, writing(folder, name)

        def __enter__(self):
            return self.inner.__enter__()

        def __exit__(self, *error):
            seen.extend(fnmatch.filter([self.name], pattern))
            if len(seen) == count:
                os.kill(os.getpid(), signal.SIGKILL)
            return self.inner.__exit__(*error)

    on_disk, remote = LocalFolder._replacing, Folder.writer
    LocalFolder._replacing = lambda folder, name: Fatal(on_disk, folder, name)
    Folder.writer = lambda folder, name: Fatal(remote, folder, name)


if __name__ == "__main__":
    install(os.environ["KILL_AT"], int(os.environ["KILL_COUNT"]))
    main()
