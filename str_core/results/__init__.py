"""What users hold and see: `Fit`, its summary and its plots."""
