"""The neighbour search and the local update."""

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.stdint cimport int64_t, uint8_t

import numpy as np

from fastenkf._kernels.cpu cimport check, variant


cdef extern from "local/local_update.h" nogil:
    ctypedef struct fk_tree:
        int64_t count
        int depth
        double *positions
        int64_t *order
        double *boxes
    ctypedef struct fk_reach:
        int64_t observations
        const int64_t *starts
        const int64_t *indices
        const double *weights
        fk_tree tree
        const double *sites
        double periods[3]
        double radius
        int spherical, taper
    ctypedef struct fk_list_job:
        const fk_reach *reach
        const int64_t *sites
        int64_t width
        int64_t *counts
        int64_t *indices
        double *weights
    ctypedef struct fk_rule:
        double bound
        int64_t poles, gain_poles
        const double *shifts
        const double *gain
        const double *transform
        const double *shrink
        double constant
    ctypedef struct fk_layer:
        void *values
        int64_t stride
        int single
    ctypedef struct fk_observations:
        int64_t count, members, columns
        int centred
        const double *deviations
        const double *innovations
        double *rows
    ctypedef struct fk_local_job:
        const fk_reach *reach
        fk_observations observations
        const double *correlations
        const int64_t *correlation_rows
        int64_t correlated
        const double *rotation
        const fk_rule *rules
        int64_t rule_count
        const fk_layer *layers
        int64_t layer_count
        const int64_t *point_starts
        const int64_t *points
        uint8_t *outcome
    int FK_DEFERRED
    int fk_build_tree(int, const fk_tree *, int64_t, int64_t)
    int fk_list_neighbours(int, const fk_list_job *, int64_t, int64_t)
    int fk_pack_observations(int, const fk_observations *, int64_t, int64_t)
    int fk_local_update(int, const fk_local_job *, int64_t, int64_t)


cdef int64_t LEAF_SIZE = 16
DEFERRED = FK_DEFERRED


cdef void *allocate(size_t size) except NULL:
    cdef void *memory = PyMem_Malloc(size + 1)
    if memory == NULL:
        raise MemoryError
    return memory


cdef class Tree:
    """A k-d tree over `(count, 3)` positions. `order` lists them leaf by leaf."""

    cdef fk_tree tree
    cdef readonly object order

    def __cinit__(self, const double[:, ::1] positions):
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

    def __dealloc__(self):
        PyMem_Free(self.tree.positions)
        PyMem_Free(self.tree.boxes)


cdef class Reach:
    """The observations that reach each site, and their weights."""

    cdef fk_reach reach
    cdef object owners
    cdef readonly int64_t sites, observations

    @staticmethod
    def search(Tree tree not None, const double[:, ::1] sites, periods, bint spherical,
               double radius, int taper):
        cdef Reach self = Reach()
        self.owners, self.sites, self.observations = (tree, sites), sites.shape[0], tree.tree.count
        self.reach.tree, self.reach.sites, self.reach.periods = tree.tree, &sites[0, 0], periods
        self.reach.spherical, self.reach.radius, self.reach.taper = spherical, radius, taper
        return self

    @staticmethod
    def lists(const int64_t[::1] starts, const int64_t[::1] indices, const double[::1] weights,
              int64_t observations):
        cdef Reach self = Reach()
        self.owners, self.sites = (starts, indices, weights), starts.shape[0] - 1
        self.observations = self.reach.observations = observations
        self.reach.starts, self.reach.indices = &starts[0], &indices[0]
        self.reach.weights = &weights[0]
        return self

    def fill(self, const int64_t[::1] sites, int64_t[::1] counts, int64_t[:, ::1] indices,
             double[:, ::1] weights):
        """Count the neighbours of `sites`, and list as many as fit in a row."""
        cdef fk_list_job job = fk_list_job(
            &self.reach, &sites[0], indices.shape[1], &counts[0], &indices[0, 0], &weights[0, 0])
        cdef int status
        with nogil:
            status = fk_list_neighbours(variant(sizeof(double)), &job, 0, sites.shape[0])
        check(status)


cdef class Rules:
    """From (bound, constant, rows of shifts, gain, transform and shrink), by rising bound."""

    cdef fk_rule *rules
    cdef list tables

    def __cinit__(self, tables):
        cdef const double[:, ::1] rows
        self.tables = list(tables)
        self.rules = <fk_rule *>allocate(len(self.tables) * sizeof(fk_rule))
        for number, (bound, constant, table) in enumerate(self.tables):
            rows = table
            self.rules[<Py_ssize_t>number] = fk_rule(
                bound, rows.shape[1], np.flatnonzero(table[1]).max() + 1,
                &rows[0, 0], &rows[1, 0], &rows[2, 0], &rows[3, 0], constant)

    def __dealloc__(self):
        PyMem_Free(self.rules)


cdef class Update:
    """The update of `layers`, each `(members, points)`, in place; called with a range of sites."""

    cdef fk_local_job job
    cdef object owners

    def __cinit__(self, Reach reach not None, Rules rules not None, list layers,
                  const double[:, ::1] deviations, const double[:, ::1] innovations,
                  const double[:, ::1] correlations, const int64_t[::1] correlation_rows,
                  const double[:, ::1] rotation, bint centred, const int64_t[::1] point_starts,
                  const int64_t[::1] points, uint8_t[::1] outcome):
        self.owners = (reach, rules, layers, correlations, correlation_rows, rotation, point_starts,
                       points, outcome)
        self.job.reach, self.job.outcome = &reach.reach, &outcome[0]
        self.job.rules, self.job.rule_count = rules.rules, len(rules.tables)
        self.job.observations = pack(deviations, innovations, centred)
        cdef fk_layer *described = <fk_layer *>allocate(len(layers) * sizeof(fk_layer))
        self.job.layers, self.job.layer_count = described, len(layers)
        if correlations is not None:
            self.job.correlations, self.job.correlated = &correlations[0, 0], len(correlations)
            self.job.correlation_rows = &correlation_rows[0]
        if rotation is not None:
            self.job.rotation = &rotation[0, 0]
        if point_starts is not None:
            self.job.point_starts = &point_starts[0]
        if points is not None:
            self.job.points = &points[0]
        cdef Py_ssize_t number
        for number in range(len(layers)):
            described[number] = describe(layers[number])

    def __dealloc__(self):
        PyMem_Free(<void *>self.job.layers)
        PyMem_Free(self.job.observations.rows)

    def __call__(self, int64_t start, int64_t stop):
        cdef int status
        with nogil:
            status = fk_local_update(variant(sizeof(double)), &self.job, start, stop)
        check(status)


cdef fk_observations pack(const double[:, ::1] deviations, const double[:, ::1] innovations,
                          bint centred) except *:
    cdef int64_t count = deviations.shape[0], members = deviations.shape[1]
    cdef int64_t columns = innovations.shape[1]
    cdef fk_observations job = fk_observations(
        count, members, columns, centred, &deviations[0, 0], &innovations[0, 0],
        <double *>allocate((count + 2) * (members - centred + columns) * sizeof(double)))
    with nogil:
        fk_pack_observations(variant(sizeof(double)), &job, 0, count + 2)
    return job


cdef fk_layer describe(layer) except *:
    cdef float[:, :] singles
    cdef double[:, :] doubles
    if layer.shape[1] > 1 and layer.strides[1] != layer.itemsize:
        raise ValueError("the points of a layer must be contiguous")
    if layer.itemsize == sizeof(float):
        singles = layer
        return fk_layer(&singles[0, 0], singles.strides[0], True)
    doubles = layer
    return fk_layer(&doubles[0, 0], doubles.strides[0], False)
