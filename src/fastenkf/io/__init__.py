"""The files of `fastenkf analyze`: NetCDF ensembles and fields, and station tables."""
