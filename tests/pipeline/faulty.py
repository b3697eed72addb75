"""`strd`, but it dies of SIGKILL just before it stores the KILL_COUNT-th file named like KILL_AT."""

import fnmatch
import os
import signal

from str_pipeline.cli import main
from str_pipeline.storage.folder import LocalFolder


def install(pattern, count):
    replacing, seen = LocalFolder._replacing, []

    class Fatal:
        def __init__(self, folder, name):
            self.name, self.inner = name, replacing(folder, name)

        def __enter__(self):
            return self.inner.__enter__()

        def __exit__(self, *error):
            seen.extend(fnmatch.filter([self.name], pattern))
            if len(seen) == count:
                os.kill(os.getpid(), signal.SIGKILL)
            return self.inner.__exit__(*error)

    LocalFolder._replacing = lambda folder, name: Fatal(folder, name)


if __name__ == "__main__":
    install(os.environ["KILL_AT"], int(os.environ["KILL_COUNT"]))
    main()
