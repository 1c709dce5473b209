/* The covariance of a filtered window. Its cost treats the filtered channels as independent, but they share the
 * readings' noise, so the curvature alone would be too sure. One backward pass finds how the newest estimate
 * responds to the arrival error, to each node's process noise and to each sample's reading, and sums their squares. */
#include "mhe_internal.h"

#define MHE_N_FILTERED (MHE_N_FILTER_STATES + MHE_N_CHANNELS - MHE_N_OUTPUTS) /* next states, then values */

/* Each array has a row for each entry of the newest estimate. */
typedef struct {
    mhe_real to_z[MHE_NE][MHE_NZ];
    mhe_real to_filter[MHE_NE][MHE_ROOM(MHE_N_FILTERED)];
    mhe_real to_reading[MHE_NE][MHE_N_OUTPUTS];
    mhe_matrix root; /* of the sum so far, as columns */
} mhe_responses;

static void mhe_add_source(mhe_responses *r, mhe_real *effect) {
    for (int i = 0; i < MHE_NE; ++i) mhe_rotate(r->root.column[i], effect, i, MHE_NE);
}

static void mhe_back_over_node(const mhe_estimator *e, int j, mhe_responses *r) {
    const mhe_node *node = mhe_node_at(&e->state, j);
    const mhe_stage *stage = mhe_stage_at(e, j);
    mhe_real effect[MHE_NE];
    for (int k = stage->rows - 1; k >= 0; --k) {
        const mhe_row *row = &stage->row[k];
        const mhe_real weight = node->weight[row->channel];
        for (int i = 0; i < MHE_NE; ++i) {
            mhe_real gain = mhe_dot(r->to_z[i], row->gain);
            for (int l = 0; l < MHE_N_FREE; ++l)
                gain += row->precision * row->sensitivity[l] * e->work.free_response.column[l][i];
            mhe_add(r->to_z[i], -gain, row->gradient);
            effect[i] = gain * mhe_sqrt(row->variance - 1); /* what Huber's loss adds for an outlier */
            if (MHE_N_EQUALITIES && k >= stage->channel_rows) continue;
            const int filtered = row->channel - MHE_N_OUTPUTS;
            if (MHE_N_FILTERED > 0 && filtered >= 0) r->to_filter[i][MHE_N_FILTER_STATES + filtered] = gain * weight;
            else r->to_reading[i][row->channel] = gain * weight;
        }
        if (MHE_HAS_HUBER) mhe_add_source(r, effect);
    }
    for (int k = 0; k < MHE_NZ; ++k) {
        if (node->spread.d[k] == 0) continue;
        for (int i = 0; i < MHE_NE; ++i)
            effect[i] = mhe_sqrt(node->spread.d[k]) * mhe_dot(r->to_z[i], node->spread.u.column[k]);
        mhe_add_source(r, effect);
    }
    for (int i = 0; j > 0 && i < MHE_NE; ++i) {
        mhe_real later[MHE_NZ];
        mhe_copy(later, r->to_z[i]);
        for (int k = 0; k < MHE_NZ; ++k) r->to_z[i][k] = mhe_dot(later, mhe_stage_at(e, j - 1)->transition.column[k]);
    }
}

static void mhe_back_over_sample(const mhe_sample *sample, mhe_responses *r) {
    enum { sources = MHE_N_FILTER_STATES + MHE_N_OUTPUTS };
    mhe_real y[MHE_N_OUTPUTS], present[MHE_N_OUTPUTS], slopes[sources][MHE_ROOM(MHE_N_FILTERED)];
    mhe_real total[sources][MHE_NE];
    mhe_presence(sample, present);
    for (int o = 0; o < MHE_N_OUTPUTS; ++o) y[o] = present[o] > 0 ? sample->y[o] : 0;
    mhe_model_filter_slopes(sample->filter, y, present, &sample->interval, (mhe_real *)slopes);
    for (int k = 0; k < sources; ++k)
        for (int i = 0; i < MHE_NE; ++i) {
            total[k][i] = k < MHE_N_FILTER_STATES ? 0 : r->to_reading[i][k - MHE_N_FILTER_STATES];
            for (int l = 0; l < MHE_N_FILTERED; ++l)
                if (r->to_filter[i][l] != 0) total[k][i] += r->to_filter[i][l] * slopes[k][l];
        }
    memset(r->to_reading, 0, sizeof r->to_reading);
    memset(r->to_filter, 0, sizeof r->to_filter);
    for (int k = 0; k < MHE_N_FILTER_STATES; ++k)
        for (int i = 0; i < MHE_NE; ++i) r->to_filter[i][k] = total[k][i];
    for (int o = 0; o < MHE_N_OUTPUTS; ++o) {
        for (int i = 0; i < MHE_NE; ++i) total[MHE_N_FILTER_STATES + o][i] *= sample->values[MHE_AT_STD + o];
        mhe_add_source(r, total[MHE_N_FILTER_STATES + o]);
    }
}

/* For a linearised window that determines the state. It returns 0, and leaves `spread`, if that is not finite. */
int mhe_spread_with_shared_noise(mhe_estimator *e, mhe_factor *spread) {
    const mhe_state *s = &e->state;
    mhe_responses r;
    mhe_factor sum;
    mhe_real unused[MHE_NZ] = {0}, ones[MHE_NZ];
    memset(&r, 0, sizeof r);
    for (int i = 0; i < MHE_NE; ++i) r.to_z[i][i] = 1;
    for (int j = 0; j < s->nodes; ++j) mhe_stage_at(e, j)->rows = MHE_FIXED_ROWS(mhe_stage_at(e, j));
    if (e->work.factorised < s->nodes) {
        mhe_sweep_factorise(e);
        e->work.determined = 1;
        if (MHE_N_FREE) mhe_free_solve(e, 1, unused);
    }
    for (int j = s->nodes - 1; j >= 0; --j) {
        mhe_back_over_node(e, j, &r);
        for (int back = 0; back < (j > 0 ? mhe_node_at(s, j)->samples : 1); ++back)
            mhe_back_over_sample(&s->history[mhe_slot(mhe_node_at(s, j)->slot, -back)], &r);
    }
    for (int i = 0; i < MHE_NZ; ++i) ones[i] = 1;
    mhe_factor_diagonal(&sum, ones, 0);
    mhe_factor_combine(&sum, &r.root, ones, &sum);
    if (!e->work.determined || !mhe_all_finite(sum.d, MHE_NZ)) return 0;
    *spread = sum;
    return 1;
}
