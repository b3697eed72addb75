"""The paper's simulation study: plan → trials → fits → statistics → report."""
