"""What every layer uses: errors, array types, plain data, threads, memory and pools of processes."""
