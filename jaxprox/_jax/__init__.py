"""Pytrees, tracing, control flow, batching and sharding. Nothing here optimises."""
