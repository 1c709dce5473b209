/* The Gauss-Newton step of a window is a Kalman smoother on its linearised stages: linear in the horizon,
 * and at ease with zero variances. The covariances are factorised once; the means can then be solved for
 * several targets. */
#include "mhe_internal.h"

#define MHE_IS_UNCERTAIN (MHE_HAS_PRIOR || MHE_IS_DISTURBED)

void mhe_sweep_factorise(mhe_estimator *e) {
    const mhe_state *s = &e->state;
    mhe_matrix *response = &e->work.free_response;
    if (MHE_N_FREE) mhe_identity(response);
    for (int j = 0; j < s->nodes; ++j) {
        mhe_stage *stage = &e->work.stage[j];
        if (j == 0 || !MHE_IS_UNCERTAIN) stage->filtered = s->node[j].spread;
        else mhe_factor_predict(&stage->filtered, &stage[-1].filtered, &stage[-1].transition, &s->node[j].spread);
        for (int k = 0; j > 0 && k < MHE_N_FREE; ++k)
            mhe_multiply(response->column[k], &stage[-1].transition, response->column[k]);
        for (int r = 0; r < stage->rows; ++r) {
            mhe_row *row = &stage->row[r];
            mhe_factor_observe(&stage->filtered, row);
            for (int k = 0; k < MHE_N_FREE; ++k) {
                row->sensitivity[k] = mhe_dot(row->gradient, response->column[k]);
                mhe_add(response->column[k], -row->sensitivity[k], row->gain);
            }
        }
    }
}

/* Leave each stage's filtered mean in its step, given the step of the free unknowns. */
static void mhe_sweep_forward(mhe_estimator *e, const mhe_real *free_step) {
    mhe_real mean[MHE_NZ];
    mhe_copy(mean, free_step);
    for (int j = 0; j < e->state.nodes; ++j) {
        mhe_stage *stage = &e->work.stage[j];
        if (j > 0) mhe_multiply(mean, &stage[-1].transition, mean);
        mhe_real gap[MHE_NZ];
        mhe_point_minus(gap, stage->origin, e->state.node[j].z);
        mhe_add(mean, 1, gap);
        for (int r = 0; r < stage->rows; ++r) {
            mhe_row *row = &stage->row[r];
            row->innovation = row->target - mhe_dot(row->gradient, mean);
            mhe_add(mean, row->innovation, row->gain);
        }
        mhe_copy(stage->step, mean);
    }
}

/* Bryson and Frazier's adjoint pass, which inverts no covariance. */
static void mhe_sweep_backward(mhe_estimator *e) {
    mhe_real pull[MHE_NZ] = {0};
    for (int j = e->state.nodes - 1; j >= 0; --j) {
        mhe_stage *stage = &e->work.stage[j];
        if (j < e->state.nodes - 1) {
            for (int k = 0; k < MHE_NZ; ++k) pull[k] = mhe_dot(stage->transition.column[k], stage[1].new_pull);
            if (MHE_IS_UNCERTAIN) mhe_factor_apply(&stage->filtered, pull, stage->step);
        }
        for (int r = stage->rows - 1; r >= 0; --r) {
            mhe_row *row = &stage->row[r];
            row->dual = row->innovation * row->precision - mhe_dot(row->gain, pull);
            mhe_add(pull, row->dual, row->gradient);
        }
        mhe_copy(stage->new_pull, pull);
    }
}

/* Give every stage its step and new pull, and every row its dual. */
void mhe_sweep_solve(mhe_estimator *e, int keep_posterior) {
    mhe_real free_step[MHE_NZ] = {0};
    if (keep_posterior) {
        e->work.posterior = e->work.stage[e->state.nodes - 1].filtered;
        e->work.determined = 1;
    }
    if (MHE_N_FREE) {
        mhe_sweep_forward(e, free_step);
        mhe_free_solve(e, keep_posterior, free_step);
    }
    mhe_sweep_forward(e, free_step);
    mhe_sweep_backward(e);
}
