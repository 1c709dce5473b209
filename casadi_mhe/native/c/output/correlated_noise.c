/* The covariance of a filtered window, whose channels share the readings' noise. nlp/output/correlated_noise.py
 * explains the pass. */
#include "output.h"

#define MHE_N_FILTER_RESULTS (MHE_N_FILTER_STATES + MHE_N_CHANNELS - MHE_N_OUTPUTS) /* next states, then values */

/* Each `to_` is a response of the newest estimate, with a row for each of its entries. */
typedef struct {
    mhe_real to_z[MHE_NE][MHE_NZ];
    mhe_real to_filter[MHE_NE][MHE_ROOM(MHE_N_FILTER_RESULTS)];
    mhe_real to_reading[MHE_NE][MHE_N_OUTPUTS];
    mhe_matrix root; /* of the covariance so far, as columns */
} mhe_responses;

/* Add effect effect' to the covariance: that of one source of noise, at one std. This destroys `effect`. */
static void mhe_add_effect(mhe_responses *r, mhe_real *effect) {
    for (int i = 0; i < MHE_NE; ++i) mhe_rotate(r->root.column[i], effect, i, MHE_NE);
}

static void mhe_back_over_row(const mhe_estimator *e, const mhe_node *node, const mhe_row *row, int is_channel,
                              mhe_responses *r) {
    const int filtered = row->channel - MHE_N_OUTPUTS;
    mhe_real of_outlier[MHE_NE]; /* what Huber's loss adds for one */
    for (int i = 0; i < MHE_NE; ++i) {
        mhe_real to_row = mhe_dot(r->to_z[i], row->gain);
        for (int l = 0; l < MHE_N_DIFFUSE; ++l) /* by way of the first node */
            to_row += row->precision * row->sensitivity[l] * e->work.diffuse_response.column[l][i];
        mhe_add(r->to_z[i], -to_row, row->gradient);
        of_outlier[i] = to_row * mhe_sqrt(row->variance - 1);
        if (!is_channel) continue;
        const mhe_real to_channel = to_row * node->weight[row->channel];
        if (MHE_N_FILTER_RESULTS > 0 && filtered >= 0) r->to_filter[i][MHE_N_FILTER_STATES + filtered] = to_channel;
        else r->to_reading[i][row->channel] = to_channel;
    }
    if (MHE_HAS_HUBER) mhe_add_effect(r, of_outlier);
}

static void mhe_back_over_node(const mhe_estimator *e, int j, mhe_responses *r) {
    const mhe_node *node = mhe_node_at(&e->state, j);
    const mhe_stage *stage = mhe_stage_at(e, j);
    for (int k = stage->rows - 1; k >= 0; --k) mhe_back_over_row(e, node, &stage->row[k], k < stage->channel_rows, r);
    for (int k = 0; k < MHE_NZ; ++k) { /* the process noise, or the error of the arrival cost */
        if (node->noise.d[k] == 0) continue;
        mhe_real effect[MHE_NE];
        for (int i = 0; i < MHE_NE; ++i)
            effect[i] = mhe_sqrt(node->noise.d[k]) * mhe_dot(r->to_z[i], node->noise.u.column[k]);
        mhe_add_effect(r, effect);
    }
    if (j == 0) return;
    const mhe_matrix *transition = &mhe_stage_at(e, j - 1)->transition;
    for (int i = 0; i < MHE_NE; ++i) {
        mhe_real later[MHE_NZ];
        mhe_copy(later, r->to_z[i]);
        for (int k = 0; k < MHE_NZ; ++k) r->to_z[i][k] = mhe_dot(later, transition->column[k]);
    }
}

/* Through the filters on the readings, whose arguments are their states and then the readings. */
static void mhe_back_over_sample(const mhe_sample *sample, mhe_responses *r) {
    enum { arguments = MHE_N_FILTER_STATES + MHE_N_OUTPUTS };
    mhe_real y[MHE_N_OUTPUTS], present[MHE_N_OUTPUTS], jacobian[arguments][MHE_ROOM(MHE_N_FILTER_RESULTS)];
    mhe_presence(sample, present);
    for (int o = 0; o < MHE_N_OUTPUTS; ++o) y[o] = isnan(sample->y[o]) ? 0 : sample->y[o];
    mhe_model_filter_jacobian(sample->filter_state, y, present, &sample->interval, (mhe_real *)jacobian);

    mhe_real to_argument[arguments][MHE_NE];
    for (int k = 0; k < arguments; ++k)
        for (int i = 0; i < MHE_NE; ++i) {
            to_argument[k][i] = k < MHE_N_FILTER_STATES ? 0 : r->to_reading[i][k - MHE_N_FILTER_STATES];
            for (int l = 0; l < MHE_N_FILTER_RESULTS; ++l)
                if (r->to_filter[i][l] != 0) to_argument[k][i] += r->to_filter[i][l] * jacobian[k][l];
        }
    memset(r->to_reading, 0, sizeof r->to_reading);
    memset(r->to_filter, 0, sizeof r->to_filter);
    for (int k = 0; k < MHE_N_FILTER_STATES; ++k)
        for (int i = 0; i < MHE_NE; ++i) r->to_filter[i][k] = to_argument[k][i];
    for (int o = 0; o < MHE_N_OUTPUTS; ++o) {
        mhe_real *effect = to_argument[MHE_N_FILTER_STATES + o];
        for (int i = 0; i < MHE_NE; ++i) effect[i] *= sample->values[MHE_AT_STD + o];
        mhe_add_effect(r, effect);
    }
}

int mhe_correlated_covariance(mhe_estimator *e, mhe_ud *covariance) {
    const mhe_state *s = &e->state;
    /* The error bars take no account of the bounds, so the gains must be those without them. */
    for (int j = 0; j < s->window.count; ++j) mhe_stage_at(e, j)->rows = mhe_fixed_rows(mhe_stage_at(e, j));
    if (e->work.valid.factorised < s->window.count) {
        mhe_real unused[MHE_NZ] = {0};
        mhe_factorise(e);
        e->work.is_determined = 1;
        if (MHE_N_DIFFUSE) mhe_solve_diffuse(e, MHE_WITH_POSTERIOR, unused);
    }

    mhe_responses r;
    memset(&r, 0, sizeof r);
    for (int i = 0; i < MHE_NE; ++i) r.to_z[i][i] = 1;
    for (int j = s->window.count - 1; j >= 0; --j) {
        const mhe_node *node = mhe_node_at(s, j);
        const int samples = j > 0 ? node->samples : 1;
        mhe_back_over_node(e, j, &r);
        for (int back = 0; back < samples; ++back)
            mhe_back_over_sample(mhe_sample_at(s, mhe_slot(node->slot, -back)), &r);
    }

    mhe_ud sum;
    mhe_real ones[MHE_NZ];
    for (int i = 0; i < MHE_NZ; ++i) ones[i] = 1;
    mhe_ud_diagonal(&sum, ones, 0);
    mhe_ud_sum(&sum, &r.root, ones, &sum);
    if (!e->work.is_determined || !mhe_all_finite(sum.d, MHE_NZ)) return 0;
    *covariance = sum;
    return 1;
}
