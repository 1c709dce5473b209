/* The arrival cost: one Kalman step over the node that leaves the window. It takes only that node's own readings,
 * so none is counted twice. */
#include "mhe_internal.h"

#define MHE_STILL_LINEAR MHE_REAL(0.01) /* of a state's predicted std */
#define MHE_FAR_FROM_LINEAR MHE_REAL(0.1)
#define MHE_READING_STILL_LINEAR MHE_REAL(0.1) /* of a sensor's std */
#define MHE_MOST_KEPT 10

/* Whether the rows, linearised at `expected`, also hold at the smoothed estimate, where they are `smoothed`. */
static int mhe_rows_hold(const mhe_node *node, const mhe_stage *stage, const mhe_stage *smoothed) {
    mhe_real moved[MHE_NZ];
    int holds = 1;
    mhe_point_minus(moved, node->z, node->expected);
    for (int r = 0; r < stage->output_rows; ++r) {
        const mhe_real miss = stage->row[r].target - mhe_dot(stage->row[r].gradient, moved) - smoothed->row[r].target;
        holds &= mhe_abs(miss) <= MHE_READING_STILL_LINEAR;
    }
    return holds;
}

/* By how much the path, linearised at `first`, misses at the smoothed estimate. */
static void mhe_path_miss(const mhe_state *s, const mhe_stage *stage, mhe_real *miss) {
    mhe_real moved[MHE_NZ], end[MHE_NP];
    mhe_interval_linearise(s, 0, s->node[0].z, end, NULL);
    mhe_point_minus(miss, end, stage->origin);
    mhe_point_minus(moved, s->node[0].z, s->node[0].first);
    mhe_multiply(moved, &stage->transition, moved);
    mhe_add(miss, -1, moved);
    for (int i = 0; i < MHE_NZ; ++i)
        if (i >= MHE_N_STATES || mhe_abs(miss[i]) <= 4 * MHE_EPSILON * mhe_abs(end[i])) miss[i] = 0;
    mhe_along_equalities(mhe_node_sample(s, 1), s->node[1].z, miss);
}

/* Linearise the leaving node into the first stage. The smoothed estimate depends on later noise, which would bias
 * the parameters. So the points that a Kalman filter would have used are kept while they are good: then it returns 1. */
static int mhe_linearise_leaving(mhe_estimator *e) {
    mhe_state *s = &e->state;
    mhe_node *node = &s->node[0];
    mhe_real miss[MHE_NZ];
    mhe_stage *stage = &e->work.stage[0], *smoothed = &e->work.stage[1];
    /* Input noise is the exception: slopes at the noisy input would shrink any gain that it multiplies. */
    for (int i = MHE_N_ESTIMATES; i < MHE_NE; ++i) {
        mhe_point_set(node->expected, i, node->z[i]);
        mhe_point_set(node->first, i, node->z[i]);
    }
    mhe_measure(s, 0, node->z, 0, smoothed);
    mhe_measure(s, 0, node->expected, 0, stage);
    for (int r = 0; MHE_HAS_HUBER && r < stage->output_rows; ++r) stage->row[r].variance = smoothed->row[r].variance;
    mhe_interval_linearise(s, 0, node->first, stage->origin, &stage->transition);
    mhe_path_miss(s, stage, miss);
    if (mhe_rows_hold(node, stage, smoothed) && !mhe_factor_exceeds(miss, MHE_STILL_LINEAR, &s->live.spread)) {
        s->kept += s->kept < MHE_MOST_KEPT;
        return 1;
    }
    /* The nodes just before left with first estimates that were as wrong, before that could be seen. */
    if (s->kept && mhe_all_finite(miss, MHE_NZ) && mhe_factor_exceeds(miss, MHE_FAR_FROM_LINEAR, &s->live.spread))
        mhe_factor_widen(&node->spread, miss, (mhe_real)(s->kept * s->kept));
    s->kept = 0;
    mhe_measure(s, 0, node->z, 0, stage);
    mhe_interval_linearise(s, 0, node->z, stage->origin, &stage->transition);
    return 0;
}

/* `offset` is the arrival mean less the point at which the row is linearised. */
static inline void mhe_condition(mhe_state *s, mhe_row *row, mhe_real *offset) {
    mhe_factor_observe(&s->node[0].spread, row);
    mhe_add(offset, row->target - mhe_dot(row->gradient, offset), row->gain);
    mhe_add(s->arrival_bend, -mhe_dot(row->gradient, s->arrival_bend), row->gain);
}

void mhe_update_arrival(mhe_estimator *e) {
    mhe_state *s = &e->state;
    mhe_node *node = &s->node[0];
    mhe_stage *stage = &e->work.stage[0];
    const int keeps = mhe_linearise_leaving(e);
    const mhe_real *read_at = keeps ? node->expected : node->z, *left_at = keeps ? node->first : node->z;
    mhe_real offset[MHE_NZ], shift[MHE_NZ];
    mhe_point_minus(offset, s->arrival, read_at);
    for (int r = 0; r < stage->output_rows; ++r) mhe_condition(s, &stage->row[r], offset);
    mhe_point_minus(shift, read_at, left_at);
    mhe_add(offset, 1, shift);
    if (MHE_N_EQUALITIES) mhe_constrain(mhe_node_sample(s, 0), left_at, stage);
    for (int r = stage->channel_rows; r < MHE_FIXED_ROWS(stage); ++r) mhe_condition(s, &stage->row[r], offset);
    mhe_multiply(offset, &stage->transition, offset);
    mhe_point_copy(s->arrival, stage->origin);
    mhe_point_add(s->arrival, 1, offset);
    mhe_factor_predict(&node[1].spread, &node->spread, &stage->transition, &node[1].spread);
    mhe_factor_drop_filters(&node[1].spread);
    mhe_give_slack(mhe_node_sample(s, 1), node[1].z, s->settings.typical, 1, &node[1].spread);
    mhe_multiply(s->arrival_bend, &stage->transition, s->arrival_bend);
    for (int i = MHE_NE; i < MHE_NZ; ++i) s->arrival_bend[i] = 0;
    s->probes |= !keeps;
    mhe_bend_arrival(s, left_at);
}
