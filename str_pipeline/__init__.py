"""Pipelines, reports and the command line around `str_core`."""
