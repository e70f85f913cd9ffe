"""The neighbour search and the local update. Indices are not checked."""

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from cython cimport floating
from libc.stdint cimport int64_t, uint8_t

import numpy as np

from fastenkf._kernels.cpu cimport check, variant
from fastenkf._kernels.local_jobs cimport *

cdef int64_t LEAF_SIZE = 16
PENDING, SOLVED, SHEETS = FK_PENDING, FK_SOLVED, FK_SHEETS


cdef void *allocate(size_t size) except NULL:
    cdef void *memory = PyMem_Malloc(size + 1)
    if memory == NULL:
        raise MemoryError
    return memory


cdef char *address(array) except? NULL:
    """Of a C-contiguous array of any type."""
    cdef const uint8_t[::1] raw = np.frombuffer(array, np.uint8)
    return <char *>&raw[0]


cdef class Tree:
    """A k-d tree over `(count, 3)` positions. `order` lists their `numbers` leaf by leaf."""

    cdef fk_tree tree
    cdef readonly object order

    def __cinit__(self, const double[:, ::1] positions, numbers=None):
        cdef int64_t k, count = positions.shape[0]
        self.order = np.empty(count, np.int64)
        cdef int64_t[::1] order = self.order
        while LEAF_SIZE << self.tree.depth < count:
            self.tree.depth += 1
        self.tree.count, self.tree.order = count, &order[0]
        self.tree.positions = <double *>allocate(3 * count * sizeof(double))
        self.tree.boxes = <double *>allocate(12 * sizeof(double) << self.tree.depth)
        with nogil:
            for k in range(3 * count):
                self.tree.positions[k] = (&positions[0, 0])[k]
            fk_build_tree(variant(sizeof(double)), &self.tree, 0, 0)
        if numbers is not None:
            self.order[:] = numbers[self.order]

    def __dealloc__(self):
        PyMem_Free(self.tree.positions)
        PyMem_Free(self.tree.boxes)


cdef class Strata:
    """Each stratum's levels, one or one per site, and its number of layers. NaN is no level."""

    cdef fk_stratum *strata
    cdef readonly list levels

    def __cinit__(self, levels, layer_counts=None):
        cdef const double[::1] own
        cdef int64_t number, first = 0, count
        self.levels = list(levels)
        self.strata = <fk_stratum *>allocate(len(self.levels) * sizeof(fk_stratum))
        for number in range(len(self.levels)):
            own, count = self.levels[number], layer_counts[number] if layer_counts else 0
            self.strata[number] = fk_stratum(&own[0], own.shape[0] > 1, first, count)
            first += count

    def __dealloc__(self):
        PyMem_Free(self.strata)


cdef class Reach:
    """The observations that reach each site, and their weights."""

    cdef fk_reach reach
    cdef list owners
    cdef readonly int64_t sites, observations

    @staticmethod
    def search(list searches, const double[:, ::1] sites, periods, bint spherical, int taper):
        """Each search is a tree of observations, and their radius."""
        cdef Reach self = Reach()
        cdef Tree tree
        cdef fk_search *listed = <fk_search *>allocate(len(searches) * sizeof(fk_search))
        self.reach.searches, self.owners, self.sites = listed, [searches, sites], sites.shape[0]
        for tree, radius in searches:
            listed[self.reach.search_count] = fk_search(tree.tree, radius)
            self.reach.search_count += 1
            self.observations += tree.tree.count
        self.reach.sites, self.reach.periods = &sites[0, 0], periods
        self.reach.spherical, self.reach.taper = spherical, taper
        return self

    @staticmethod
    def lists(const int64_t[::1] starts, const int64_t[::1] indices, const double[::1] weights,
              int64_t observations, int taper=0):
        cdef Reach self = Reach()
        self.owners, self.sites = [starts, indices, weights], starts.shape[0] - 1
        self.observations = self.reach.observations = observations
        self.reach.starts, self.reach.indices = &starts[0], &indices[0]
        self.reach.weights, self.reach.taper = &weights[0], taper
        return self

    def __dealloc__(self):
        PyMem_Free(<void *>self.reach.searches)

    def limit_vertically(self, const double[::1] levels, const double[::1] inverse_radii,
                         const uint8_t[::1] sheets):
        self.owners += [levels, inverse_radii, sheets]
        self.reach.levels, self.reach.inverse_radii = &levels[0], &inverse_radii[0]
        self.reach.sheets = &sheets[0]

    def leave_out(self, const int64_t[::1] observations):
        """Hide one observation from each site of a search."""
        self.owners.append(observations)
        self.reach.left_out = &observations[0]

    def fill(self, const int64_t[::1] sites, Strata stratum not None, int64_t[::1] counts,
             int64_t[:, ::1] indices, double[:, ::1] weights):
        """Count the neighbours of `sites`, and list as many as fit in a row."""
        cdef fk_list_job job = fk_list_job(
            &self.reach, &sites[0], stratum.strata[0], indices.shape[1], &counts[0],
            &indices[0, 0], &weights[0, 0])
        cdef int status
        with nogil:
            status = fk_list_neighbours(variant(sizeof(double)), &job, 0, sites.shape[0])
        check(status)

    def mark(self, const int64_t[::1] sites, Strata strata not None, uint8_t[:, ::1] reached,
             int64_t start, int64_t stop):
        """Fill a range of `(strata, sites)` with whether any observation reaches there."""
        cdef fk_reached_job job = fk_reached_job(
            &self.reach, &sites[0], strata.strata, sites.shape[0], len(strata.levels),
            &reached[0, 0])
        cdef int status
        with nogil:
            status = fk_find_reached(variant(sizeof(double)), &job, start, stop)
        check(status)


cdef class Rules:
    """From (bound, constant, rows of shifts, gain, transform and shrink), by rising bound."""

    cdef fk_rule *rules
    cdef list tables

    def __cinit__(self, tables):
        cdef Py_ssize_t row
        cdef char *first
        self.tables = list(tables)
        self.rules = <fk_rule *>allocate(len(self.tables) * sizeof(fk_rule))
        for number, (bound, constant, table) in enumerate(self.tables):
            first, row = address(table), table.shape[1] * table.itemsize
            self.rules[<Py_ssize_t>number] = fk_rule(
                bound, table.shape[1], np.flatnonzero(table[1]).max() + 1,
                first, first + row, first + 2 * row, first + 3 * row, constant)

    def __dealloc__(self):
        PyMem_Free(self.rules)


cdef class Layers:
    """Arrays `(members, points)` of either precision, to be updated in place."""

    cdef fk_layer *layers
    cdef list arrays

    def __cinit__(self, arrays):
        cdef float[:, :] singles
        cdef double[:, :] doubles
        cdef Py_ssize_t number
        self.arrays = list(arrays)
        self.layers = <fk_layer *>allocate(len(self.arrays) * sizeof(fk_layer))
        for number, layer in enumerate(self.arrays):
            if layer.shape[1] > 1 and layer.strides[1] != layer.itemsize:
                raise ValueError("the points of a layer must be contiguous")
            if layer.itemsize == sizeof(float):
                singles = layer
                self.layers[number] = fk_layer(&singles[0, 0], singles.strides[0], True)
            else:
                doubles = layer
                self.layers[number] = fk_layer(&doubles[0, 0], doubles.strides[0], False)

    def __dealloc__(self):
        PyMem_Free(self.layers)

    def apply(self, const floating[:, :, ::1] matrices, bint centred, const int64_t[::1] points,
              const int64_t[:, ::1] slots, const double[:, ::1] shares, int64_t start,
              int64_t stop):
        """Apply weights to a range of `points`. All layers have the precision of the matrices."""
        if slots.shape[1] > FK_MOST_CORNERS:
            raise ValueError("too many matrices for one point")
        cdef fk_apply_job job = fk_apply_job(
            matrices.shape[1], centred, self.layers, len(self.arrays), &matrices[0, 0, 0],
            slots.shape[1], &slots[0, 0], NULL, &points[0])
        if shares is not None:
            job.shares = &shares[0, 0]
        cdef int status
        with nogil:
            status = fk_apply_weights(variant(sizeof(floating)), &job, start, stop)
        check(status)


cdef class Packed:
    """The observations as the solves of one precision read them."""

    cdef fk_local_job job
    cdef size_t itemsize
    cdef object owners

    def __cinit__(self, const double[:, ::1] deviations, const double[:, ::1] innovations,
                  const double[:, ::1] correlations, const int64_t[::1] correlation_rows,
                  const double[:, ::1] rotation, bint centred, dtype):
        cdef int64_t count = deviations.shape[0], members = deviations.shape[1]
        cdef int64_t columns = innovations.shape[1]
        rows = np.empty((count + 2, members - centred + columns), dtype)
        self.itemsize, self.owners = rows.itemsize, (rows, correlations, correlation_rows, rotation)
        self.job.observations = fk_observations(
            count, members, columns, centred, &deviations[0, 0], &innovations[0, 0], address(rows))
        with nogil:
            fk_pack_observations(variant(self.itemsize), &self.job.observations, 0, count + 2)
        if correlations is not None:
            self.job.correlations, self.job.correlated = &correlations[0, 0], len(correlations)
            self.job.correlation_rows = &correlation_rows[0]
        if rotation is not None:
            self.job.rotation = &rotation[0, 0]


cdef class Solves:
    """Solves what is pending in `outcome`, `(strata, sites)`; called with a range of `sites`.

    The rules have the precision of the observations. One of the `into` methods comes first.
    """

    cdef fk_local_job job
    cdef size_t itemsize
    cdef list owners

    def __cinit__(self, Packed packed not None, Rules rules not None, Reach reach not None,
                  const int64_t[::1] sites, Strata strata not None, uint8_t[:, ::1] outcome):
        self.owners = [packed, rules, reach, sites, strata, outcome]
        self.job, self.itemsize = packed.job, packed.itemsize
        self.job.reach, self.job.outcome = &reach.reach, &outcome[0, 0]
        self.job.rules, self.job.rule_count = rules.rules, len(rules.tables)
        self.job.sites, self.job.items = &sites[0], sites.shape[0]
        self.job.strata, self.job.stratum_count = strata.strata, len(strata.levels)

    def into_layers(self, Layers layers not None, const int64_t[::1] points,
                    const int64_t[::1] point_starts):
        self.owners += [layers, points, point_starts]
        self.job.layers, self.job.layer_count = layers.layers, len(layers.arrays)
        if point_starts is not None:
            self.job.point_starts = &point_starts[0]
        if points is not None:
            self.job.points = &points[0]

    def into_matrices(self, floating[:, :, ::1] matrices, const int64_t[:, ::1] slots):
        self.owners += [matrices, slots]
        self.job.matrices, self.job.slots = &matrices[0, 0, 0], &slots[0, 0]
        self.job.single_matrices = floating is float

    def __call__(self, int64_t start, int64_t stop):
        cdef int status
        with nogil:
            status = fk_local_update(variant(self.itemsize), &self.job, start, stop)
        check(status)
