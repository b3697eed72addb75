"""What every layer uses: credentials, shared names, and advice on optional dependencies."""
