"""Terms put side by side as one penalised regression, and its solution at given λs."""
