"""The benchmark command: `python -m benchmarks.suite --help`."""
