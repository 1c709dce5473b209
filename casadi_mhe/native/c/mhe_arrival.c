/* The arrival cost: one Kalman step over the node that leaves the window. It takes only that node's own readings,
 * so none is counted twice. */
#include "mhe_internal.h"

#define MHE_FAR_FROM_LINEAR MHE_REAL(0.1) /* of a state's predicted std */

static int mhe_is_same(const mhe_real *a, const mhe_real *b) { return !memcmp(a, b, MHE_NP * sizeof *a); }

/* Linearise the leaving node into the first stage. The smoothed estimate depends on later noise, which would bias
 * the parameters. So the points that a Kalman filter would have used are kept while they are good: then it returns 1.
 * It leaves the stage factorised only if it was linearised at just those points. */
static int mhe_linearise_leaving(mhe_estimator *e) {
    mhe_state *s = &e->state;
    mhe_node *node = mhe_node_at(s, 0);
    mhe_stage *stage = mhe_stage_at(e, 0);
    mhe_real miss[MHE_NZ], end[MHE_NP];
    /* Input noise is the exception: slopes at the noisy input would shrink any gain that it multiplies. */
    for (int i = MHE_N_ESTIMATES; i < MHE_NE; ++i) {
        mhe_point_set(node->expected, i, node->z[i]);
        mhe_point_set(node->first, i, node->z[i]);
    }
    if (!e->work.sensed || MHE_N_WEIGHTS > 1 || !mhe_is_same(node->expected, node->sensed_at)) {
        mhe_measure(s, 0, node->expected, 0, 1, stage);
        mhe_outdate(e, 0);
    }
    if (!e->work.linearised || !mhe_is_same(node->first, node->linear_at)) {
        mhe_interval_linearise(s, 0, node->first, stage->landing, &stage->transition);
        mhe_outdate(e, 0);
    }
    mhe_measure(s, 0, node->z, 0, 0, stage); /* which also gives Huber's weights */
    mhe_interval_linearise(s, 0, node->z, end, NULL);
    mhe_path_miss(e, 0, node->first, end, miss);
    for (int i = MHE_NE; i < MHE_NZ; ++i) miss[i] = 0;
    if (mhe_rows_hold(e, 0, stage->output_rows, node->expected, MHE_READING_STILL_LINEAR) &&
        !mhe_factor_exceeds(miss, MHE_STILL_LINEAR, &s->live.spread)) {
        s->kept += s->kept < MHE_MOST_KEPT;
        for (int r = 0; r < stage->output_rows; ++r) {
            stage->row[r].target = stage->row[r].first_target;
            if (MHE_HAS_HUBER && stage->row[r].variance != stage->row[r].factorised_variance) mhe_outdate(e, 0);
        }
        return 1;
    }
    /* The nodes just before left with first estimates that were as wrong, before that could be seen. */
    if (s->kept && mhe_all_finite(miss, MHE_NZ) && mhe_factor_exceeds(miss, MHE_FAR_FROM_LINEAR, &s->live.spread))
        mhe_factor_widen(&node->spread, miss, (mhe_real)(s->kept * s->kept));
    s->kept = 0;
    mhe_measure(s, 0, node->z, 0, 1, stage);
    mhe_interval_linearise(s, 0, node->z, stage->landing, &stage->transition);
    mhe_outdate(e, 0);
    return 0;
}

/* `offset` is the arrival mean less the point at which the row is linearised. */
static inline void mhe_condition(mhe_state *s, mhe_row *row, int has_gain, mhe_real *offset) {
    if (!has_gain) mhe_factor_observe(&mhe_node_at(s, 0)->spread, row);
    mhe_add(offset, row->target - mhe_dot(row->gradient, offset), row->gain);
    mhe_add(s->arrival_bend, -mhe_dot(row->gradient, s->arrival_bend), row->gain);
}

/* Returns whether the later stages' covariances still follow from it. */
int mhe_update_arrival(mhe_estimator *e) {
    mhe_state *s = &e->state;
    mhe_node *node = mhe_node_at(s, 0), *next = mhe_node_at(s, 1);
    mhe_stage *stage = mhe_stage_at(e, 0);
    const int keeps = mhe_linearise_leaving(e);
    const int is_done = !MHE_N_FILTER_STATES && !MHE_N_EQUALITIES && e->work.factorised > 1;
    const mhe_real *read_at = keeps ? node->expected : node->z, *left_at = keeps ? node->first : node->z;
    mhe_real offset[MHE_NZ], shift[MHE_NZ];
    mhe_point_minus(offset, s->arrival, read_at);
    for (int r = 0; r < stage->output_rows; ++r) mhe_condition(s, &stage->row[r], is_done, offset);
    mhe_point_minus(shift, read_at, left_at);
    mhe_add(offset, 1, shift);
    if (MHE_N_EQUALITIES) mhe_constrain(mhe_node_sample(s, 0), left_at, stage);
    for (int r = stage->channel_rows; r < MHE_FIXED_ROWS(stage); ++r) mhe_condition(s, &stage->row[r], is_done, offset);
    mhe_multiply(offset, &stage->transition, offset);
    mhe_point_copy(s->arrival, stage->landing);
    mhe_point_add(s->arrival, 1, offset);
    if (is_done) next->spread = mhe_stage_at(e, 1)->predicted;
    else mhe_factor_predict(&next->spread, &node->spread, &stage->transition, &next->spread);
    mhe_factor_drop_filters(&next->spread);
    mhe_give_slack(mhe_node_sample(s, 1), next->z, s->settings.typical, 1, &next->spread);
    mhe_multiply(s->arrival_bend, &stage->transition, s->arrival_bend);
    for (int i = MHE_NE; i < MHE_NZ; ++i) s->arrival_bend[i] = 0;
    s->probes |= !keeps;
    mhe_bend_arrival(s, left_at);
    return is_done && !s->absorbs;
}
