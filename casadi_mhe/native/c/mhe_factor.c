/* Covariances in U D U' form: Bierman's measurement update, and what else is asked of them. */
#include "mhe_internal.h"

/* p = scale * diag(variance) on the estimate, and zero on the filter states. */
void mhe_factor_diagonal(mhe_factor *p, const mhe_real *variance, mhe_real scale) {
    mhe_identity(&p->u);
    for (int i = 0; i < MHE_NE; ++i) p->d[i] = scale * variance[i];
    for (int i = MHE_NE; i < MHE_NZ; ++i) p->d[i] = 0;
}

/* Bierman's update of up to four packs of rows from i on, whose gains then stay in registers. */
MHE_INLINE void mhe_observe_packs(mhe_matrix *u, const mhe_real *share, const mhe_real *v, int first, mhe_real *gain,
                                  int i, int packs) {
    mhe_pack sum[4] = {0};
    for (int k = first > i ? first : i; k < MHE_NZ; ++k)
        for (int p = 0; p < packs; ++p) {
            const mhe_pack column = mhe_held(MHE_OF(u->column[k], i + p * MHE_LANES));
            MHE_AT(u->column[k], i + p * MHE_LANES) = column - share[k] * sum[p];
            sum[p] += v[k] * column;
        }
    for (int p = 0; p < packs; ++p) MHE_AT(gain, i + p * MHE_LANES) = sum[p];
}

/* Condition p on the row, and give the row its Kalman gain and the precision of its innovation. */
void mhe_factor_observe(mhe_factor *p, mhe_row *row) {
    MHE_ALIGNED mhe_real gain[MHE_NZ], f[MHE_NZ], v[MHE_NZ], share[MHE_NZ], before[MHE_NZ], inverse[MHE_NZ];
    mhe_real variance = row->variance, precision = 1 / variance;
    int first = 0, i = 0;
    while (MHE_NZ >= 8 && first < MHE_NZ && row->gradient[first] == 0) ++first; /* earlier columns do not change */
    mhe_multiply_transposed(f, &p->u, row->gradient, 1);
    mhe_times(v, p->d, f);
    for (int k = 0; k < MHE_NZ; ++k) {
        before[k] = variance;
        inverse[k] = variance += f[k] * v[k];
    }
    for (int k = 0; k < MHE_NZ; ++k) inverse[k] = 1 / inverse[k];
    for (int k = 0; k < MHE_NZ; ++k) {
        share[k] = f[k] * precision;
        precision = inverse[k];
        p->d[k] *= before[k] * precision;
    }
    for (; MHE_LANES > 1 && i + 4 * MHE_LANES <= MHE_PACKED; i += 4 * MHE_LANES)
        mhe_observe_packs(&p->u, share, v, first, gain, i, 4);
    for (; MHE_LANES > 1 && i + 2 * MHE_LANES <= MHE_PACKED; i += 2 * MHE_LANES)
        mhe_observe_packs(&p->u, share, v, first, gain, i, 2);
    for (; i < MHE_PACKED; i += MHE_LANES) mhe_observe_packs(&p->u, share, v, first, gain, i, 1);
    for (; i < MHE_NZ; ++i) {
        gain[i] = 0;
        for (int k = i; k < MHE_NZ; ++k) {
            const mhe_real entry = p->u.column[k][i];
            p->u.column[k][i] -= share[k] * gain[i];
            gain[i] += v[k] * entry;
        }
    }
    mhe_scale(row->gain, precision, gain);
    row->precision = precision;
}

/* Keep the estimate's own covariance, and make the filter states certain. */
void mhe_factor_drop_filters(mhe_factor *p) {
    if (MHE_N_FILTER_STATES == 0) return;
    mhe_matrix columns = p->u;
    mhe_factor nothing;
    for (int k = 0; k < MHE_NZ; ++k)
        for (int i = MHE_NE; i < MHE_NZ; ++i) columns.column[k][i] = 0;
    memset(&nothing, 0, sizeof nothing);
    mhe_factor_combine(p, &columns, p->d, &nothing);
}

/* Keep the parameters' own covariance, and make the states independent of them, with these variances. */
void mhe_factor_forget_states(mhe_factor *p, const mhe_real *variance) {
    for (int i = 0; i < MHE_N_STATES; ++i) {
        for (int k = i + 1; k < MHE_NZ; ++k) p->u.column[k][i] = 0;
        p->d[i] = variance[i];
    }
}

/* p += weight * vector * vector' */
MHE_RARE void mhe_factor_widen(mhe_factor *p, const mhe_real *vector, mhe_real weight) {
    mhe_matrix columns = {{{0}}};
    const mhe_real weights[MHE_NZ] = {weight};
    mhe_copy(columns.column[0], vector);
    mhe_factor_combine(p, &columns, weights, p);
}

/* Whether an entry of the estimate's error is more than `share` of its std, or is NaN. */
int mhe_factor_exceeds(const mhe_real *error, mhe_real share, const mhe_factor *p) {
    int exceeds = 0;
    mhe_real variance[MHE_NZ];
    mhe_factor_variances(p, variance);
    for (int i = 0; i < MHE_NE; ++i) exceeds |= error[i] != 0 && !(error[i] * error[i] <= share * share * variance[i]);
    return exceeds;
}

/* sum += p * vector. Returns vector' * p * vector. */
mhe_real mhe_factor_apply(const mhe_factor *p, const mhe_real *vector, mhe_real *sum) {
    MHE_ALIGNED mhe_real f[MHE_NZ], v[MHE_NZ];
    mhe_multiply_transposed(f, &p->u, vector, 1);
    mhe_times(v, p->d, f);
    mhe_add_triangular(sum, &p->u, v);
    return mhe_dot(f, v);
}

mhe_real mhe_factor_variance(const mhe_factor *p, int index) {
    mhe_real variance = 0;
    for (int k = index; k < MHE_NZ; ++k) variance += p->d[k] * p->u.column[k][index] * p->u.column[k][index];
    return variance;
}

void mhe_factor_variances(const mhe_factor *p, mhe_real *variance) {
    for (int i = 0; i < MHE_PACKED; i += MHE_LANES) {
        mhe_pack sum = {0};
        for (int k = i; k < MHE_NZ; ++k) sum += p->d[k] * MHE_OF(p->u.column[k], i) * MHE_OF(p->u.column[k], i);
        MHE_AT(variance, i) = sum;
    }
    for (int i = MHE_PACKED; i < MHE_NZ; ++i) variance[i] = mhe_factor_variance(p, i);
}

void mhe_factor_expand(const mhe_factor *p, mhe_real covariance[][MHE_N_ESTIMATES]) {
    MHE_ALIGNED mhe_matrix sum, scaled;
    const int singly = MHE_NZ >= 8 && MHE_LANES > 1 ? MHE_NZ % 4 : MHE_NZ;
    memset(&sum, 0, sizeof sum);
    for (int k = 0; k < MHE_NZ; ++k) mhe_scale(scaled.column[k], p->d[k], p->u.column[k]);
    for (int j = 0; j < singly; ++j)
        for (int k = j; k < MHE_NZ; ++k) mhe_add_head(sum.column[j], scaled.column[k][j], p->u.column[k], j + 1);
    for (int j = singly; j < MHE_NZ; j += 4)
        mhe_add_four(&sum, (mhe_product){&p->u, (const mhe_real *)&scaled, 1, MHE_NZ}, j, j, MHE_NZ, j + 4);
    for (int j = 0; j < MHE_N_ESTIMATES; ++j)
        for (int i = 0; i <= j; ++i) covariance[i][j] = covariance[j][i] = sum.column[j][i];
}
