"""The work of a run, in order: ingest, search, decompose, list anomalies, report, publish.

Stages know nothing of Dagster. They hand over through the store, so each may run in a process of its own.
"""
