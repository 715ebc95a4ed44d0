"""Benchmark instances, the benchmark, the simulator and pictures."""
