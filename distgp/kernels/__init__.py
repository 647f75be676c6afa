"""Serial numba kernels on plain arrays. They release the GIL; Dask supplies the parallelism."""
