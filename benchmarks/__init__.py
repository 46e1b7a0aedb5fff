"""The measurements behind the evidence page. Run `python -m benchmarks --help`."""
