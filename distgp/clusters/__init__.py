"""Starting and stopping Dask clusters for the commands."""
