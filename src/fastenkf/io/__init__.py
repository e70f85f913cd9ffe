"""The files of `fastenkf analyze`. Nothing here is public.

`ensemble` reads and writes the members, `states` a filter's own states, and `observations` reads
images and station tables. The other modules are what they share of NetCDF.
"""
