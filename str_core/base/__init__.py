"""What every layer uses: errors, array types, plain data and the limit on threads."""
