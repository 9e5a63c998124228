"""Storage and algorithms on tiles, for any back end. Nothing here knows Dask."""
