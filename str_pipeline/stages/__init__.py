"""The work of a run: `ingest`, and then the stages that `sequence` lists.

Stages know nothing of Dagster. They hand over through the store, so each may run in a process of its own.
"""
