"""The work of a run. `sequence` lists the stages after the first.

    ingest    reads the rows (`source/`, `kept_rows/`), adds their `totals`, and plans the jobs (`planning`)
    fitting   sends each job to a worker (`series/`), and stores the records that come back
    tables/   joins the records into the published tables, and makes them add up
    publish   enters the events into the `ledger/`, writes the report, and moves `latest`

Stages know nothing of Dagster. They hand over through the store, so each may run in a process of its own.
"""
