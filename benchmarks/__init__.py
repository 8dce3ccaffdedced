"""Speed targets, each a ratio of two things measured in one run. See docs/benchmarks.md."""
