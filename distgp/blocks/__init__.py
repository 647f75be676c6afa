"""Runs in blocks: their partition, neighbours and order, and the Dask tasks that work on them."""
