"""Speed beside other libraries. `python -m benchmarks` runs everything."""
