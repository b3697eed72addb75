"""Cycles, their graphs and holiday calendars, which give each row a position in a season."""
