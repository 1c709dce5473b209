/* The Gauss-Newton step of a window is a Kalman smoother on its linearised stages: linear in the horizon,
 * and at ease with zero variances. The covariances are factorised once; the means can then be solved for
 * several targets. */
#include "mhe_internal.h"

#define MHE_IS_UNCERTAIN (MHE_HAS_PRIOR || MHE_IS_DISTURBED)

/* From the first stage that is out of date. */
void mhe_sweep_factorise(mhe_estimator *e) {
    const mhe_state *s = &e->state;
    mhe_work *work = &e->work;
    mhe_matrix *response = &work->free_response;
    if (MHE_N_FREE) {
        mhe_outdate(e, 0);
        mhe_identity(response);
    }
    for (int j = work->factorised; j < s->nodes; ++j, work->has_predicted = 0) {
        mhe_stage *stage = mhe_stage_at(e, j);
        const mhe_stage *before = mhe_stage_at(e, j - (j > 0));
        if (j == 0 || !MHE_IS_UNCERTAIN) {
            stage->filtered = mhe_node_at(s, j)->spread;
        } else if (work->has_predicted) {
            stage->filtered = stage->predicted;
        } else {
            mhe_factor_predict(&stage->filtered, &before->filtered, &before->transition, &mhe_node_at(s, j)->spread);
            if (work->keeps) stage->predicted = stage->filtered;
        }
        for (int k = 0; j > 0 && k < MHE_N_FREE; ++k)
            mhe_multiply(response->column[k], &before->transition, response->column[k]);
        for (int r = 0; r < stage->rows; ++r) {
            mhe_row *row = &stage->row[r];
            if (MHE_IS_UNCERTAIN) mhe_factor_observe(&stage->filtered, row);
            else row->precision = 1 / row->variance; /* and its gain stays zero */
            row->factorised_variance = row->variance;
            for (int k = 0; k < MHE_N_FREE; ++k) {
                row->sensitivity[k] = mhe_dot(row->gradient, response->column[k]);
                if (MHE_IS_UNCERTAIN) mhe_add(response->column[k], -row->sensitivity[k], row->gain);
            }
        }
    }
    work->factorised = s->nodes;
}

/* Leave each stage's filtered mean in its step, given the step of the free unknowns. */
static void mhe_sweep_forward(mhe_estimator *e, const mhe_real *free_step) {
    mhe_real mean[MHE_NZ];
    mhe_copy(mean, free_step);
    for (int j = 0; j < e->state.nodes; ++j) {
        mhe_stage *stage = mhe_stage_at(e, j);
        if (j > 0) mhe_multiply(mean, &mhe_stage_at(e, j - 1)->transition, mean);
        mhe_real gap[MHE_NZ];
        mhe_point_minus(gap, stage->origin, mhe_node_at(&e->state, j)->z);
        mhe_add(mean, 1, gap);
        for (int r = 0; r < stage->rows; ++r) {
            mhe_row *row = &stage->row[r];
            row->innovation = row->target - mhe_dot(row->gradient, mean);
            if (MHE_IS_UNCERTAIN) mhe_add(mean, row->innovation, row->gain);
        }
        const mhe_real *force = mhe_force(e, stage);
        if (force) mhe_factor_apply(&stage->filtered, force, mean);
        mhe_copy(stage->step, mean);
    }
}

/* Bryson and Frazier's adjoint pass, which inverts no covariance. */
static void mhe_sweep_backward(mhe_estimator *e) {
    mhe_real pull[MHE_NZ] = {0};
    for (int j = e->state.nodes - 1; j >= 0; --j) {
        mhe_stage *stage = mhe_stage_at(e, j);
        if (j < e->state.nodes - 1) {
            mhe_multiply_transposed(pull, &stage->transition, mhe_stage_at(e, j + 1)->new_pull, 0);
            if (MHE_IS_UNCERTAIN) mhe_factor_apply(&stage->filtered, pull, stage->step);
        }
        const mhe_real *force = mhe_force(e, stage);
        if (force) mhe_add(pull, 1, force);
        for (int r = stage->rows - 1; r >= 0; --r) {
            mhe_row *row = &stage->row[r];
            row->dual = row->innovation * row->precision - (MHE_IS_UNCERTAIN ? mhe_dot(row->gain, pull) : 0);
            mhe_add(pull, row->dual, row->gradient);
        }
        mhe_copy(stage->new_pull, pull);
    }
}

/* Give every stage its step and new pull, and every row its dual. */
void mhe_sweep_solve(mhe_estimator *e, int keep_posterior) {
    mhe_real free_step[MHE_NZ] = {0};
    if (keep_posterior) {
        e->work.posterior = mhe_stage_at(e, e->state.nodes - 1)->filtered;
        e->work.determined = 1;
    }
    if (MHE_N_FREE) {
        mhe_sweep_forward(e, free_step);
        mhe_free_solve(e, keep_posterior, free_step);
    }
    mhe_sweep_forward(e, free_step);
    mhe_sweep_backward(e);
}
