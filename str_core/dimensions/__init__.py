"""Series that are told apart by keys: their totals, and results that add up."""
