"""What every job needs to run: writing results safely, workers and Dask, and progress bars."""
