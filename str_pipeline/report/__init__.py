"""HTML reports that open offline: an overview of all series and a page for each."""

from str_pipeline.report.documents import single_file_report, write_report
from str_pipeline.report.page import series_page

__all__ = ["series_page", "single_file_report", "write_report"]
