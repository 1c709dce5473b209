/* The covariance of every node, given all the window's readings.
 *
 * A backward pass gathers what the readings from each node on say of it, as rows with unit noise. Given those,
 * the nodes are again a chain with Gaussian steps, which a forward pass follows. No covariance is inverted or
 * subtracted, so zero variances and wide priors do no harm. */
#include "mhe_internal.h"

/* The rows of a stage are kept in its `filtered` factor, until the forward pass puts the covariance there. */
#define MHE_LATER_ROW(stage, i) ((stage)->filtered.u.column[i])

static void mhe_gather(mhe_stage *stage, mhe_real *row) {
    for (int i = 0; i < MHE_NZ; ++i) mhe_rotate(MHE_LATER_ROW(stage, i), row, i, MHE_NZ);
}

/* Carry the rows of the stage after this one back through the process noise and the model. */
static void mhe_gather_later(mhe_stage *stage, const mhe_stage *later, const mhe_factor *noise) {
    mhe_real rows[MHE_NZ][1 + MHE_NZ], row[MHE_NZ];
    for (int i = 0; i < MHE_NZ; ++i) mhe_copy(rows[i] + 1, MHE_LATER_ROW(later, i));
    for (int k = 0; k < MHE_NZ; ++k) { /* each source of noise is one more unknown, which is eliminated */
        mhe_real pivot[1 + MHE_NZ] = {1};
        for (int i = 0; noise->d[k] > 0 && i < MHE_NZ; ++i) {
            rows[i][0] = mhe_sqrt(noise->d[k]) * mhe_dot(rows[i] + 1, noise->u.column[k]);
            mhe_rotate(pivot, rows[i], 0, 1 + MHE_NZ);
        }
    }
    for (int i = 0; i < MHE_NZ; ++i) {
        for (int k = 0; k < MHE_NZ; ++k) row[k] = mhe_dot(rows[i] + 1, stage->transition.column[k]);
        mhe_gather(stage, row);
    }
}

/* With no prior, the first node's covariance is the inverse of its rows' square. */
static void mhe_invert_rows(const mhe_stage *stage, mhe_factor *p) {
    memset(p, 0, sizeof *p);
    mhe_identity(&p->u);
    for (int k = 0; k < MHE_NE; ++k) {
        p->d[k] = 1 / (MHE_LATER_ROW(stage, k)[k] * MHE_LATER_ROW(stage, k)[k]);
        for (int i = k - 1; i >= 0; --i)
            p->u.column[k][i] = -mhe_dot(MHE_LATER_ROW(stage, i), p->u.column[k]) / MHE_LATER_ROW(stage, i)[i];
    }
}

/* Under filters, give the newest node its own covariance, and stretch the others as that one was stretched. */
static void mhe_widen_like(mhe_estimator *e, const mhe_factor *newest) {
    mhe_factor *last = &mhe_stage_at(e, e->state.nodes - 1)->filtered;
    for (int i = 0; i < MHE_NE; ++i) {
        const mhe_real ratio = mhe_sqrt(mhe_factor_variance(newest, i) / mhe_factor_variance(last, i));
        for (int j = 0; isfinite(ratio) && j + 1 < e->state.nodes; ++j)
            for (int k = i; k < MHE_NZ; ++k) mhe_stage_at(e, j)->filtered.u.column[k][i] *= ratio;
    }
    *last = *newest;
}

/* Leave each node's covariance in its stage's `filtered`, and its outputs in `fitted`. */
MHE_RARE static void mhe_smooth(mhe_estimator *e) {
    const mhe_state *s = &e->state;
    mhe_factor newest = s->live.spread;
    mhe_linearise(e);
    if (MHE_SHARES_NOISE && s->has_covariance) mhe_spread_with_shared_noise(e, &newest);
    for (int j = s->nodes - 1; s->has_covariance && j >= 0; --j) {
        mhe_stage *stage = mhe_stage_at(e, j);
        memset(&stage->filtered, 0, sizeof stage->filtered);
        if (j + 1 < s->nodes && j + 1 < MHE_HORIZON)
            mhe_gather_later(stage, mhe_stage_at(e, j + 1), &mhe_node_at(s, j + 1)->spread);
        for (int r = 0; r < MHE_FIXED_ROWS(stage); ++r) {
            mhe_real row[MHE_NZ];
            mhe_scale(row, 1 / mhe_sqrt(stage->row[r].variance), stage->row[r].gradient);
            mhe_gather(stage, row);
        }
        for (int i = MHE_N_ESTIMATES; MHE_N_FREE && j == 0 && i < MHE_NE; ++i) { /* input noise always has a prior */
            mhe_real row[MHE_NZ] = {0};
            row[i] = 1;
            mhe_gather(stage, row);
        }
    }
    for (int j = 0; s->has_covariance && j < s->nodes; ++j) {
        mhe_stage *stage = mhe_stage_at(e, j), *before = mhe_stage_at(e, j - (j > 0));
        mhe_factor spread = mhe_node_at(s, j)->spread;
        for (int i = 0; i < MHE_NZ; ++i) {
            mhe_row row = {.variance = 1};
            mhe_copy(row.gradient, MHE_LATER_ROW(stage, i));
            mhe_factor_observe(&spread, &row);
            for (int k = 0; j > 0 && k < MHE_NZ; ++k) {
                mhe_real *column = before->transition.column[k];
                mhe_add(column, -mhe_dot(row.gradient, column), row.gain);
            }
        }
        if (j > 0) mhe_factor_predict(&spread, &before->filtered, &before->transition, &spread);
        else if (MHE_N_FREE) mhe_invert_rows(stage, &spread);
        stage->filtered = spread;
    }
    if (MHE_SHARES_NOISE && s->has_covariance) mhe_widen_like(e, &newest);
    mhe_forget(e);
}

/* The adaptive policy has waited so long that the history is about to lose the window's first sample. The next
 * solve will open a new window, so the nodes can keep their results in place of their noise. */
MHE_RARE void mhe_window_retire(mhe_estimator *e) {
    mhe_smooth(e);
    for (int j = 0; j < e->state.nodes; ++j) {
        mhe_node *node = mhe_node_at(&e->state, j);
        node->spread = mhe_stage_at(e, j)->filtered;
        memcpy(node->fitted, mhe_stage_at(e, j)->fitted, sizeof mhe_stage_at(e, j)->fitted);
        mhe_derive(mhe_node_sample(&e->state, j), node->z, e->state.has_covariance ? &node->spread : NULL,
                   node->fitted + MHE_N_OUTPUTS, node->fitted + MHE_N_OUTPUTS + MHE_N_DERIVED);
    }
    e->state.retired = 1;
}

MHE_RARE int mhe_window(mhe_estimator *estimator, mhe_result *nodes) {
    const mhe_state *s = &estimator->state;
    if (s->nodes == 0 || (!s->retired && mhe_window_reach(s) >= MHE_HISTORY)) return 0;
    if (!s->retired) mhe_smooth(estimator);
    for (int j = 0; j < s->nodes; ++j) {
        const mhe_node *node = mhe_node_at(s, j);
        const mhe_stage *stage = mhe_stage_at(estimator, j);
        const mhe_factor *spread = !s->has_covariance ? NULL : s->retired ? &node->spread : &stage->filtered;
        mhe_result_clear(&nodes[j], node->t);
        memcpy(nodes[j].predicted, s->retired ? node->fitted : stage->fitted, sizeof stage->fitted);
#if MHE_N_DERIVED
        memcpy(nodes[j].derived, node->fitted + MHE_N_OUTPUTS, sizeof nodes[j].derived);
        memcpy(nodes[j].derived_std, node->fitted + MHE_N_OUTPUTS + MHE_N_DERIVED, sizeof nodes[j].derived);
        if (!s->retired) mhe_derive(mhe_node_sample(s, j), node->z, spread, nodes[j].derived, nodes[j].derived_std);
#endif
        mhe_result_fill(&nodes[j], s, (mhe_status)s->status, node->z, spread);
    }
    return s->nodes;
}
