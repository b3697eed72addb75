"""What every layer uses: credentials, the names of the backends, and advice on optional dependencies."""
