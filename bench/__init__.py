"""Benchmarks. They run on Linux, talk only to loopback, and stop by themselves."""
