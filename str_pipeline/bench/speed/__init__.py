"""Speed and memory: `workloads` are timed by `worker` processes, and `rows` hold them to their targets."""
