/* The real-time iteration keeps a stage's Jacobians while they are good, and with them its covariance and gains.
 * Residuals are always exact. In the usual step every node stays linearised where a Kalman filter would have it, so
 * the prediction's own Jacobian and covariance serve the newest stage, and the second stage has the arrival cost's.
 *
 * The nodes say where they are linearised. All else is a cache, which is rebuilt to the last bit if it is lost. */
#include "mhe_internal.h"

#define MHE_SETTLED_MOVE 3 /* in std */

/* A build with vector instructions may take several intervals at once, and return their number. */
#ifndef MHE_LAND_SEVERAL
#define MHE_LAND_SEVERAL(e, first) 0
#endif

/* By how much the path from node j, linearised at `from`, misses `end`, where it lands from the node's estimate. */
void mhe_path_miss(const mhe_estimator *e, int j, const mhe_real *from, const mhe_real *end, mhe_real *miss) {
    const mhe_stage *stage = mhe_stage_at(e, j);
    mhe_real moved[MHE_NZ], change[MHE_NZ];
    mhe_point_minus(miss, end, stage->landing);
    mhe_point_minus(moved, mhe_node_at(&e->state, j)->z, from);
    mhe_multiply(change, &stage->transition, moved);
    for (int i = 0; i < MHE_NZ; ++i) {
        const mhe_real rest = miss[i] - change[i];
        const int is_rounding = mhe_abs(rest) <= 4 * MHE_EPSILON * mhe_abs(end[i]);
        miss[i] = is_rounding || (i >= MHE_N_STATES && i < MHE_NE) ? 0 : rest;
    }
    for (int i = MHE_NE; i < MHE_NZ; ++i) { /* filter states have no std, so theirs is a share of their change */
        mhe_real size = MHE_SMALLEST;
        for (int k = 0; k < MHE_NZ; ++k) size += mhe_abs(stage->transition.column[k][i] * moved[k]);
        miss[i] /= size;
    }
    mhe_along_equalities(mhe_node_sample(&e->state, j + 1), mhe_node_at(&e->state, j + 1)->z, miss);
}

/* Whether the first rows of stage j, linearised at `from`, give their present targets to within `allowed`. */
int mhe_rows_hold(const mhe_estimator *e, int j, int rows, const mhe_real *from, mhe_real allowed) {
    const mhe_row *row = mhe_stage_at(e, j)->row;
    mhe_real moved[MHE_NZ];
    int holds = 1;
    if (MHE_LINEAR_CHANNELS) return 1;
    mhe_point_minus(moved, mhe_node_at(&e->state, j)->z, from);
    for (int r = 0; r < rows; ++r)
        holds &= mhe_abs(row[r].first_target - mhe_dot(row[r].gradient, moved) - row[r].target) <= allowed;
    return holds;
}

static int mhe_is_within(const mhe_real *error, const mhe_real *variance, mhe_real share) {
    int within = 1;
    for (int i = 0; i < MHE_NZ; ++i) within &= error[i] * error[i] <= share * share * variance[i];
    return within;
}

/* Where each node lands at the next, with no Jacobian. */
void mhe_land(mhe_estimator *e) {
    const mhe_state *s = &e->state;
    for (int j = 0; j + 1 < s->nodes;) {
        const int taken = MHE_LAND_SEVERAL(e, j);
        if (!taken) mhe_interval_land(s, j, mhe_stage_at(e, j + 1)->origin);
        j += taken ? taken : 1;
    }
}

static void mhe_linearise_path(mhe_estimator *e, int j) {
    mhe_stage *stage = mhe_stage_at(e, j);
    mhe_interval_linearise(&e->state, j, mhe_node_at(&e->state, j)->linear_at, stage->landing, &stage->transition);
    mhe_outdate(e, j + 1);
}

/* Radau's steps cost far more than the rest. While node after node has left the window still linear, the Jacobian
 * stands in for them, unless the node has moved unusually far. Returns whether it did. */
static int mhe_extrapolate(mhe_estimator *e, int j, const mhe_real *variance) {
    const mhe_node *node = mhe_node_at(&e->state, j);
    const mhe_stage *stage = mhe_stage_at(e, j);
    mhe_real moved[MHE_NZ], *end = mhe_stage_at(e, j + 1)->origin;
    mhe_point_minus(moved, node->z, node->linear_at);
    const int has_moved = memcmp(node->z, node->linear_at, sizeof node->z) != 0;
    if (has_moved && (e->state.kept < MHE_MOST_KEPT || !mhe_is_within(moved, variance, MHE_SETTLED_MOVE))) return 0;
    mhe_multiply(moved, &stage->transition, moved);
    mhe_point_copy(end, stage->landing);
    mhe_point_add(end, 1, moved);
    return 1;
}

static void mhe_keep_paths(mhe_estimator *e) {
    mhe_state *s = &e->state;
    mhe_real variance[MHE_NZ], miss[MHE_NZ];
    mhe_factor_variances(&s->live.spread, variance);
    for (int i = MHE_NE; i < MHE_NZ; ++i) variance[i] = 1;
    if (!MHE_IMPLICIT) mhe_land(e);
    for (int j = 0; j + 1 < s->nodes; ++j) {
        mhe_node *node = mhe_node_at(s, j);
        mhe_real *end = mhe_stage_at(e, j + 1)->origin;
        if (j >= e->work.linearised) mhe_linearise_path(e, j);
        if (MHE_IMPLICIT && mhe_extrapolate(e, j, variance)) continue;
        if (MHE_IMPLICIT) mhe_interval_land(s, j, end);
        mhe_path_miss(e, j, node->linear_at, end, miss);
        if (mhe_is_within(miss, variance, s->settings.relinearise)) continue;
        mhe_point_copy(node->linear_at, node->z);
        mhe_linearise_path(e, j);
    }
    e->work.linearised = s->nodes - 1;
}

static void mhe_linearise_rows(mhe_estimator *e, int j) {
    mhe_measure_node(e, j, mhe_node_at(&e->state, j)->sensed_at, 1);
    mhe_outdate_rows(e, j);
}

/* As mhe_linearise, but only the stages that need it. */
void mhe_linearise_as_needed(mhe_estimator *e) {
    mhe_state *s = &e->state;
    const mhe_real allowed = s->settings.relinearise * (MHE_READING_STILL_LINEAR / MHE_STILL_LINEAR);
    mhe_keep_paths(e);
    for (int j = MHE_N_WEIGHTS > 1 ? 0 : e->work.sensed; j < s->nodes; ++j) mhe_linearise_rows(e, j);
    e->work.sensed = s->nodes;
    mhe_evaluate(e, 0);
    for (int j = 0; j < s->nodes; ++j) {
        mhe_node *node = mhe_node_at(s, j);
        const mhe_stage *stage = mhe_stage_at(e, j);
        for (int r = 0; MHE_HAS_HUBER && r < stage->channel_rows; ++r)
            if (stage->row[r].variance != stage->row[r].factorised_variance) mhe_outdate_rows(e, j);
        if (mhe_rows_hold(e, j, stage->channel_rows, node->sensed_at, allowed)) continue;
        mhe_point_copy(node->sensed_at, node->z);
        mhe_linearise_rows(e, j);
        mhe_constrain(mhe_node_sample(s, j), node->z, mhe_stage_at(e, j));
    }
    if (MHE_N_EQUALITIES) mhe_outdate(e, 0);
}

/* The newest node's stage, if the prediction for the sample just recorded crosses exactly its interval; or NULL. */
mhe_stage *mhe_stage_ahead(mhe_estimator *e) {
    const mhe_state *s = &e->state;
    const int is_whole = MHE_STRIDE == 1 && !MHE_N_FILTER_STATES && s->since_node == 1;
    const int is_kept = MHE_HAS_PRIOR && s->nodes > 0 && e->work.sensed == s->nodes && s->has_covariance;
    return is_whole && is_kept ? mhe_stage_at(e, s->nodes - 1) : NULL;
}

/* A node has been appended, and none dropped yet. `ahead` says whether the prediction filled in the stage before it. */
void mhe_keep_appended(mhe_estimator *e, int ahead) {
    const mhe_state *s = &e->state;
    mhe_work *work = &e->work;
    work->linearised += ahead;
    work->has_predicted = ahead && work->factorised == s->nodes - 1 && s->history[s->newest].pieces == 1;
    if (MHE_N_ALGEBRAICS && work->sensed == s->nodes - 1) { /* its Newton's method has been given a new start */
        --work->sensed;
        mhe_outdate_rows(e, work->sensed);
    }
}
