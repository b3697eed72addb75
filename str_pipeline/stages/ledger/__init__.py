"""What a run enters into the ledger, from which alerts are sent. `announcing` is the way in."""
