"""Starts Dagster's daemon in its container. The arguments are those of `dagster-daemon run`.

Every run is a process in that container, so none outlives it. Dagster would still count such a run as under
way, and start no other. Do not use this where runs are launched elsewhere.
"""

import os
import sys

import dagster as dg

UNDER_WAY = [dg.DagsterRunStatus.STARTING, dg.DagsterRunStatus.STARTED, dg.DagsterRunStatus.CANCELING]

if __name__ == "__main__":
    with dg.DagsterInstance.get() as instance:
        for run in instance.get_runs(dg.RunsFilter(statuses=UNDER_WAY)):
            if run.status == dg.DagsterRunStatus.CANCELING:
                instance.report_run_canceled(run)
            else:
                instance.report_run_failed(run, "The daemon's container stopped during the run.")
    os.execvp("dagster-daemon", ["dagster-daemon", "run", *sys.argv[1:]])
