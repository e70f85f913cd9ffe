from libc.stdint cimport int64_t, uint8_t


cdef extern from "local/local_update.h" nogil:
    ctypedef struct fk_tree:
        int64_t count
        int depth
        double *positions
        int64_t *order
        double *boxes
    ctypedef struct fk_search:
        fk_tree tree
        double radius
    ctypedef struct fk_reach:
        int64_t observations
        const int64_t *starts
        const int64_t *indices
        const double *weights
        const fk_search *searches
        int64_t search_count
        const double *sites
        double periods[3]
        int spherical, taper
        const int64_t *left_out
        const double *levels
        const double *inverse_radii
        const uint8_t *sheets
    ctypedef struct fk_stratum:
        const double *levels
        int64_t step, first_layer, layer_count
    ctypedef struct fk_list_job:
        const fk_reach *reach
        const int64_t *sites
        fk_stratum stratum
        int64_t width
        int64_t *counts
        int64_t *indices
        double *weights
    ctypedef struct fk_reached_job:
        const fk_reach *reach
        const int64_t *sites
        const fk_stratum *strata
        int64_t items, stratum_count
        uint8_t *reached
    ctypedef struct fk_rule:
        double bound
        int64_t poles, gain_poles
        const void *shifts
        const void *gain
        const void *transform
        const void *shrink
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
        void *rows
    ctypedef struct fk_local_job:
        const fk_reach *reach
        fk_observations observations
        const double *correlations
        const int64_t *correlation_rows
        int64_t correlated
        const double *rotation
        const fk_rule *rules
        int64_t rule_count
        const int64_t *sites
        const fk_stratum *strata
        int64_t items, stratum_count
        uint8_t *outcome
        const fk_layer *layers
        int64_t layer_count
        const int64_t *point_starts
        const int64_t *points
        void *matrices
        int single_matrices
        const int64_t *slots
    ctypedef struct fk_apply_job:
        int64_t members
        int centred
        const fk_layer *layers
        int64_t layer_count
        const void *matrices
        int64_t corners
        const int64_t *slots
        const double *shares
        const int64_t *points
    int FK_PENDING, FK_SOLVED, FK_SHEETS, FK_MOST_CORNERS
    int fk_build_tree(int, const fk_tree *, int64_t, int64_t)
    int fk_list_neighbours(int, const fk_list_job *, int64_t, int64_t)
    int fk_find_reached(int, const fk_reached_job *, int64_t, int64_t)
    int fk_pack_observations(int, const fk_observations *, int64_t, int64_t)
    int fk_local_update(int, const fk_local_job *, int64_t, int64_t)
    int fk_apply_weights(int, const fk_apply_job *, int64_t, int64_t)
