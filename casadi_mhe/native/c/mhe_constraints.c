/* Bounds on algebraic states and derived quantities.
 *
 * An equality is an observation with almost no noise, so the covariance and the arrival cost know of it. An inequality
 * is linearised, and is then one more bound to mhe_bounds.c. Each iterate is moved onto them, as onto a bound.
 *
 * The model often keeps an equality by itself, and would then repeat it at every node, at odds with the integrator's
 * error. So where no process noise can meet it, the model gets a little slack along its normal. A covariance that has
 * been conditioned on a curved equality holds only on its tangent, so that is released along the normal. */
#include "mhe_internal.h"

#if MHE_N_CONSTRAINTS

#define MHE_LOOSENING MHE_BY_PRECISION(1e-3, 1) /* of an equality's weight */

void mhe_confine(const mhe_sample *sample, mhe_real *z) {
    mhe_real change[MHE_NZ] = {0};
    mhe_clip(sample->values, z);
    mhe_model_correction(z, sample->u, sample->values, change);
    mhe_point_add(z, 1, change);
    mhe_clip(sample->values, z);
}

/* Add the equalities to the stage's rows, and keep the inequalities beyond them. */
void mhe_constrain(const mhe_sample *sample, const mhe_real *z, mhe_stage *stage) {
    mhe_real targets[MHE_N_CONSTRAINTS], gradients[MHE_N_CONSTRAINTS][MHE_NE];
    mhe_model_constraints(z, sample->u, sample->values, targets, (mhe_real *)gradients);
    for (int c = 0; c < MHE_N_CONSTRAINTS; ++c) {
        mhe_row *row = &stage->row[mhe_constraint_row(stage, c)];
        const mhe_real weight = c < MHE_N_EQUALITIES ? MHE_LOOSENING : 1;
        for (int i = 0; i < MHE_NZ; ++i) row->gradient[i] = i < MHE_NE ? weight * gradients[c][i] : 0;
        row->target = weight * targets[c];
        row->variance = 1;
        row->channel = 0;
    }
    stage->rows = MHE_FIXED_ROWS(stage);
}

/* The largest violation at the present iterate, over its scale; NaN if any is. */
mhe_real mhe_violation(const mhe_estimator *e) {
    mhe_real worst = 0;
    for (int j = 0; j < e->state.nodes; ++j)
        for (int c = 0; c < MHE_N_CONSTRAINTS; ++c) {
            const mhe_row *row = &mhe_stage_at(e, j)->row[mhe_constraint_row(mhe_stage_at(e, j), c)];
            mhe_real scale = MHE_SMALLEST, excess = c < MHE_N_EQUALITIES ? mhe_abs(row->target) : row->target;
            for (int i = 0; i < MHE_NE; ++i) {
                scale += mhe_abs(row->gradient[i]) * e->work.scale[i];
                excess -= 32 * MHE_EPSILON * mhe_abs(row->gradient[i]) *
                          mhe_max(e->work.size[i], e->state.settings.typical[i]);
            }
            if (isnan(excess)) return NAN;
            worst = mhe_max(worst, excess / scale);
        }
    return worst;
}

#endif
#if MHE_N_EQUALITIES

/* Widen `spread` at z, where `variance`, or NULL for none, leaves an equality no freedom. */
void mhe_give_slack(const mhe_sample *sample, const mhe_real *z, const mhe_real *variance, int releases,
                    mhe_factor *spread) {
    mhe_real std[MHE_NE], columns[MHE_N_EQUALITIES][MHE_NE];
    const mhe_real release = (mhe_real)releases;
    for (int i = 0; i < MHE_NE; ++i) std[i] = variance ? mhe_sqrt(variance[i]) : 0;
    mhe_model_slack(z, sample->u, sample->values, std, &release, (mhe_real *)columns);
    for (int c = 0; c < MHE_N_EQUALITIES; ++c) {
        mhe_real column[MHE_NZ] = {0};
        memcpy(column, columns[c], sizeof columns[c]);
        if (mhe_all_finite(column, MHE_NE)) mhe_factor_widen(spread, column, 1);
    }
}

/* Leave of an error at z only what the equalities would not take away. */
void mhe_along_equalities(const mhe_sample *sample, const mhe_real *z, mhe_real *error) {
    mhe_real rest[MHE_NE];
    mhe_model_tangent(z, sample->u, sample->values, error, rest);
    memcpy(error, rest, sizeof rest);
}

#endif
