"""The analysis of a Dask-backed ensemble, block by block.

`analysis` has the steps: cut the ensemble into `blocks`; `survey` them once, to check them and to
see what they predict; let `transform` or `spectral` plan the update of each block; and have
`update` turn that plan into lazy arrays.
"""
