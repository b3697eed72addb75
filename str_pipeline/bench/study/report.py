"""The study as a document."""

import pandas as pd

from str_pipeline.bench.document import Document, Picture, Table
from str_pipeline.bench.machine import describe_machine
from str_pipeline.bench.study import plots
from str_pipeline.bench.study.catalogue import description
from str_pipeline.bench.study.tables import Results, all_tables


def study_report(results: Results, examples: pd.DataFrame) -> Document:
    plan = results.plan
    origin = "recorded draws" if plan.reference else f"draws from seed {plan.seed}"
    summary = (
        f"{plan.draws_per_cell} {origin} for each scenario and γ. Slow methods have only the first draws, "
        f"and the tables say how many. {len(results.fits):,} fits, of which "
        f"{results.fits['error'].count():,} failed. {describe_machine()}"
    )
    sections: list[Table | Picture] = [*all_tables(results), plots.errors_plot(results)]
    if len(results.coverage):
        sections.append(plots.coverage_plot(results))
    sections += plots.example_plots(results, examples)
    for title, entries in (("Methods", plan.methods), ("Scenarios", plan.scenarios)):
        rows = [(entry.label, name, description(entry.function)) for name, entry in entries.items()]
        sections.append(Table(title, "", pd.DataFrame(rows, columns=["Label", "Name", "What it is"])))
    return Document("STR simulation study", summary, sections)
