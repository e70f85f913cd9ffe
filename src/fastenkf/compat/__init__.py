"""Stand-ins for the filters of other packages: `dapper`, `filterpy` and `esmda`."""
