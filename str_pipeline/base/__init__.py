"""What every layer uses: credentials, and advice on optional dependencies."""
