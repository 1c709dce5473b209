/* A backtracking line search on an exact penalty function, with Armijo's condition:
 *
 *     merit = cost + sum of price_i |gap_i|
 *     merit(length) <= merit(0) - SUFFICIENT_DECREASE * length * (the decrease that the linearised window promises)
 *
 * A gap is by how much a node misses the model's equation. Each is priced above its multiplier, so that the step
 * descends. We also price a gap of a variable's whole scale at no less than the cost. The case that needs it is a
 * window that fits its readings exactly: its multipliers vanish, and nothing else would hold back a wild step. */
#include "solve.h"

void mhe_remember_iterate(mhe_estimator *e) {
    for (int j = 0; j < e->state.window.count; ++j) {
        mhe_point_copy(mhe_stage_at(e, j)->old_z, mhe_node_at(&e->state, j)->z);
        mhe_copy(mhe_stage_at(e, j)->old_costate, mhe_node_at(&e->state, j)->costate);
    }
}

void mhe_move(mhe_estimator *e, mhe_real length) {
    for (int j = 0; j < e->state.window.count; ++j) {
        const mhe_stage *stage = mhe_stage_at(e, j);
        mhe_node *node = mhe_node_at(&e->state, j);
        mhe_point_copy(node->z, stage->old_z);
        mhe_point_add(node->z, length, stage->step);
        for (int i = 0; i < MHE_NZ; ++i)
            node->costate[i] = (1 - length) * stage->old_costate[i] + length * stage->new_costate[i];
        mhe_confine(mhe_node_sample(&e->state, j), node->z);
    }
}

/* |origin + noise costate - z|, less its rounding. A NaN stays. */
static inline void mhe_gap(const mhe_estimator *e, int j, mhe_real *gap) {
    const mhe_node *node = mhe_node_at(&e->state, j);
    mhe_point_minus(gap, mhe_stage_at(e, j)->origin, node->z);
    mhe_node_disturbance(&e->state, j, node->costate, gap);
    for (int i = 0; i < MHE_NZ; ++i) gap[i] = mhe_max(0, mhe_abs(gap[i]) - 2 * MHE_EPSILON * mhe_abs(node->z[i]));
}

/* A gap of a variable's whole scale costs at least `least_price`. */
static mhe_real mhe_penalty(const mhe_estimator *e, mhe_real least_price) {
    mhe_real least[MHE_NZ];
    for (int i = 0; i < MHE_NZ; ++i) least[i] = least_price / e->work.scales.scale[i];
    mhe_real penalty = 0;
    for (int j = 0; j < e->state.window.count; ++j) {
        const mhe_real *costate = mhe_stage_at(e, j)->new_costate;
        mhe_real gap[MHE_NZ];
        mhe_gap(e, j, gap);
        for (int i = 0; i < MHE_NZ; ++i) penalty += (MHE_GAP_PRICE * mhe_abs(costate[i]) + least[i]) * gap[i];
    }
    if (MHE_N_CONSTRAINTS) penalty += MHE_VIOLATION_PRICE * (1 + least_price) * mhe_violation(e);
    return penalty;
}

/* By how much the linearised window says that the whole step lowers the cost. */
static mhe_real mhe_promised_decrease(const mhe_estimator *e) {
    mhe_real decrease = mhe_weak_prior_cost(e, 0) - mhe_weak_prior_cost(e, 1);
    for (int j = 0; j < e->state.window.count; ++j) {
        const mhe_stage *stage = mhe_stage_at(e, j);
        mhe_real unused[MHE_NZ] = {0};
        decrease += mhe_node_disturbance(&e->state, j, mhe_node_at(&e->state, j)->costate, unused);
        decrease -= mhe_node_disturbance(&e->state, j, stage->new_costate, unused);
        for (int r = 0; r < stage->channel_rows; ++r) {
            const mhe_row *row = &stage->row[r];
            const mhe_real change = mhe_dot(row->gradient, stage->step);
            decrease += change * (2 * row->target - change) / row->variance;
        }
    }
    return decrease;
}

/* Where the readings alone fix the nodes, a gap has no multiplier, and so no price, however wide it is. */
static int mhe_has_wide_gap(const mhe_estimator *e) {
    if (!e->work.is_determined) return 0;
    mhe_real variance[MHE_NZ];
    mhe_ud_variances(&e->work.posterior, variance);
    for (int j = 1; j < e->state.window.count; ++j) {
        mhe_real gap[MHE_NZ];
        mhe_gap(e, j, gap);
        for (int i = 0; i < MHE_NX; ++i)
            if (variance[i] > 0 && gap[i] * gap[i] > MHE_FAR_FROM_OPTIMUM * MHE_FAR_FROM_OPTIMUM * variance[i])
                return 1;
    }
    return 0;
}

static void mhe_try_length(mhe_estimator *e, mhe_real length) {
    mhe_move(e, length);
    if (mhe_keeps_jacobians(e)) {
        mhe_integrate_nodes(e);
        mhe_evaluate(e, MHE_RESIDUALS_ONLY);
    } else {
        mhe_linearise(e);
    }
}

mhe_real mhe_line_search(mhe_estimator *e, int is_last) {
    mhe_work *work = &e->work;
    const mhe_real old_cost = work->cost;
    const mhe_real old_penalty = mhe_penalty(e, old_cost);
    const mhe_real rounding = 8 * work->scales.row_rounding * mhe_sqrt((mhe_real)e->state.window.count * old_cost);
    const mhe_real old_merit = (old_cost + old_penalty) * (1 + MHE_MERIT_ROUNDING) + rounding;
    const mhe_real decrease = mhe_promised_decrease(e);
    const mhe_real promised = mhe_max(decrease + old_penalty, 0);

    mhe_real length = 1;
    for (int halvings = 0;; ++halvings) {
        if (halvings > MHE_HALVINGS) length = 0; /* back to where it was */
        mhe_try_length(e, length);
        if (length == 0) break;
        const mhe_real merit = work->cost + mhe_penalty(e, old_cost);
        if (merit <= old_merit - MHE_SUFFICIENT_DECREASE * length * promised) break;
        length /= 2;
    }

    if (MHE_NOISE_IS_STATED) {
        const mhe_real above_promise = work->cost + mhe_penalty(e, 0) - (old_cost - decrease);
        work->is_unconverged = !(above_promise <= MHE_FAR_FROM_OPTIMUM * MHE_FAR_FROM_OPTIMUM);
        if ((is_last || length == 0) && mhe_has_wide_gap(e)) work->is_unconverged = 1;
    }
    return length;
}
