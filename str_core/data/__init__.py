"""The user's series as checked arrays: its rows, its clock and its transforms."""
