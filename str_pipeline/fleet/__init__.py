"""The one engine for many series, behind the command line, the pipelines and the benchmarks.

`engine` runs a function on each series, `compute` has the backends that it runs on, and `tables` joins the
results.
"""
