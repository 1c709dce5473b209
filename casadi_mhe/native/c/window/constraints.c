/* Bounds on algebraic states and derived quantities. core/dynamics/constraints.py explains the method.
 * An inequality is linearised, and is then one more bound to solve/bounds.c. */
#include "window.h"

#if MHE_N_CONSTRAINTS

void mhe_confine(const mhe_sample *sample, mhe_real *z) {
    mhe_real change[MHE_NZ] = {0};
    mhe_clip(sample->values, z);
    mhe_model_correction(z, sample->signal, sample->values, change);
    mhe_point_add(z, 1, change);
    mhe_clip(sample->values, z);
}

void mhe_constraint_rows(const mhe_sample *sample, const mhe_real *z, mhe_stage *stage) {
    mhe_real targets[MHE_N_CONSTRAINTS], gradients[MHE_N_CONSTRAINTS][MHE_NE];
    mhe_model_constraints(z, sample->signal, sample->values, targets, (mhe_real *)gradients);
    for (int c = 0; c < MHE_N_CONSTRAINTS; ++c) {
        mhe_row *row = &stage->row[mhe_row_of_constraint(stage, c)];
        const mhe_real weight = c < MHE_N_EQUALITIES ? MHE_EQUALITY_WEIGHT : 1;
        for (int i = 0; i < MHE_NE; ++i) row->gradient[i] = weight * gradients[c][i];
        for (int i = MHE_NE; i < MHE_NZ; ++i) row->gradient[i] = 0;
        row->target = weight * targets[c];
        row->variance = 1;
        row->channel = 0;
    }
    stage->rows = mhe_fixed_rows(stage);
}

#endif
#if MHE_N_EQUALITIES

void mhe_give_slack(const mhe_sample *sample, const mhe_real *z, const mhe_real *variance, int releases,
                    mhe_ud *covariance) {
    mhe_real std[MHE_NE], columns[MHE_N_EQUALITIES][MHE_NE];
    const mhe_real release = releases ? 1 : 0;
    for (int i = 0; i < MHE_NE; ++i) std[i] = variance ? mhe_sqrt(variance[i]) : 0;
    mhe_model_slack(z, sample->signal, sample->values, std, &release, (mhe_real *)columns);
    for (int c = 0; c < MHE_N_EQUALITIES; ++c) {
        mhe_real column[MHE_NZ] = {0};
        memcpy(column, columns[c], sizeof columns[c]);
        if (mhe_all_finite(column, MHE_NE)) mhe_ud_widen(covariance, column, 1);
    }
}

void mhe_along_equalities(const mhe_sample *sample, const mhe_real *z, mhe_real *error) {
    mhe_real rest[MHE_NE];
    mhe_model_tangent(z, sample->signal, sample->values, error, rest);
    memcpy(error, rest, sizeof rest);
}

#endif
