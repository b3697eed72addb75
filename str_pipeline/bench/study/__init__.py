"""One engine for studies: a file names data and methods, and each section scores them at one task."""
