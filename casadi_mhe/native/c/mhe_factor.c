/* Covariances in U D U' form: Thornton's time update and Bierman's measurement update. */
#include "mhe_internal.h"

/* p = scale * diag(variance) on the estimate, and zero on the filter states. */
void mhe_factor_diagonal(mhe_factor *p, const mhe_real *variance, mhe_real scale) {
    mhe_identity(&p->u);
    for (int i = 0; i < MHE_NE; ++i) p->d[i] = scale * variance[i];
    for (int i = MHE_NE; i < MHE_NZ; ++i) p->d[i] = 0;
}

/* A row of [columns, plus] is two halves, each padded with zeros to whole groups of four. */
#define MHE_HALF ((MHE_NZ + 3) / 4 * 4)
#define MHE_LONG_ROWS 12 /* from this size on, working along the rows repays their sums across lanes */

/* Over the first half, and the second from entry `first` on. */
MHE_INLINE mhe_real mhe_row_dot(const mhe_real *a, const mhe_real *b, int first) {
    mhe_real part[4];
    for (int i = 0; i < 4; i += MHE_LANES) {
        mhe_pack terms = MHE_OF(a, i) * MHE_OF(b, i);
        for (int k = i + 4; k < MHE_HALF; k += 4) terms += MHE_OF(a, k) * MHE_OF(b, k);
        for (int k = i + first; k < 2 * MHE_HALF; k += 4) terms += MHE_OF(a, k) * MHE_OF(b, k);
        MHE_AT(part, i) = terms;
    }
    return (part[0] + part[2]) + (part[1] + part[3]);
}

static void mhe_combine_by_rows(mhe_factor *out, const mhe_matrix *columns, const mhe_real *weights,
                                const mhe_factor *plus) {
    MHE_ALIGNED mhe_real row[MHE_NZ][2 * MHE_HALF], weight[2 * MHE_HALF] = {0};
    if (MHE_HALF > MHE_NZ) memset(row, 0, sizeof row);
    for (int k = 0; k < MHE_NZ; ++k) {
        weight[k] = weights[k];
        weight[MHE_HALF + k] = plus->d[k];
        for (int i = 0; i < MHE_NZ; ++i) {
            row[i][k] = columns->column[k][i];
            row[i][MHE_HALF + k] = plus->u.column[k][i];
        }
    }
    mhe_identity(&out->u);
    for (int j = MHE_NZ - 1; j >= 0; --j) {
        const int first = MHE_HALF + j / 4 * 4;
        MHE_ALIGNED mhe_real pivot[2 * MHE_HALF], share[2 * MHE_HALF];
        for (int k = 0; k < 2 * MHE_HALF; ++k) share[k] = weight[k] * (pivot[k] = row[j][k]);
        const mhe_real variance = mhe_row_dot(share, pivot, first);
        const mhe_real inverse = variance > MHE_SMALLEST ? 1 / variance : 0;
        for (int i = j - 1; i >= 0; --i) out->u.column[j][i] = inverse * mhe_row_dot(share, row[i], first);
        for (int i = j - 1; i >= 0; --i) {
            const mhe_real u = out->u.column[j][i];
            for (int k = 0; k < MHE_HALF; k += MHE_LANES) MHE_AT(row[i], k) -= u * MHE_OF(pivot, k);
            for (int k = first; k < 2 * MHE_HALF; k += MHE_LANES) MHE_AT(row[i], k) -= u * MHE_OF(pivot, k);
        }
        out->d[j] = variance <= MHE_SMALLEST ? 0 : variance;
    }
}

static void mhe_combine_by_columns(mhe_factor *out, mhe_matrix *columns, const mhe_real *weights,
                                   const mhe_factor *plus) {
    MHE_ALIGNED mhe_factor extra = *plus;
    mhe_real weight[MHE_NZ];
    mhe_copy(weight, weights);
    MHE_UNROLL_4
    for (int j = MHE_NZ - 1; j >= 0; --j) {
        mhe_real row[MHE_NZ], extra_row[MHE_NZ], share[MHE_NZ], u[MHE_NZ] = {0}, more[MHE_NZ] = {0};
        for (int k = 0; k < MHE_NZ; ++k) share[k] = weight[k] * (row[k] = columns->column[k][j]);
        mhe_blend(u, columns, share, 0, MHE_NZ, j + 1);
        for (int k = j; k < MHE_NZ; ++k) share[k] = extra.d[k] * (extra_row[k] = extra.u.column[k][j]);
        mhe_blend(more, &extra.u, share, j, MHE_NZ, j + 1);
        mhe_add(u, 1, more);
        const mhe_real variance = u[j];
        mhe_scale(u, variance > MHE_SMALLEST ? 1 / variance : 0, u);
        mhe_deflate(columns, row, 0, u, j);
        mhe_deflate(&extra.u, extra_row, j, u, j);
        mhe_unit_tail(u, j);
        mhe_copy(out->u.column[j], u);
        out->d[j] = variance <= MHE_SMALLEST ? 0 : variance;
    }
}

/* out = columns * diag(weights) * columns' + plus, by weighted Gram-Schmidt from the last row up.
 * It may destroy `columns`. The columns of `plus` stay triangular throughout, which halves their cost. */
void mhe_factor_combine(mhe_factor *out, mhe_matrix *columns, const mhe_real *weights, const mhe_factor *plus) {
    if (MHE_NZ >= MHE_LONG_ROWS) mhe_combine_by_rows(out, columns, weights, plus);
    else mhe_combine_by_columns(out, columns, weights, plus);
}

/* out = a p a' + noise. `out` may be either of the other factors. */
void mhe_factor_predict(mhe_factor *out, const mhe_factor *p, const mhe_matrix *a, const mhe_factor *noise) {
    MHE_ALIGNED mhe_matrix columns;
    for (int k = 0; k < MHE_NZ; ++k) mhe_blend(columns.column[k], a, p->u.column[k], 0, k + 1, MHE_NZ);
    mhe_factor_combine(out, &columns, p->d, noise);
}

/* Condition p on the row, and give the row its Kalman gain and the precision of its innovation. */
void mhe_factor_observe(mhe_factor *p, mhe_row *row) {
    mhe_real gain[MHE_NZ] = {0}, f[MHE_NZ], variance = row->variance, inverse = 1 / variance;
    for (int k = 0; k < MHE_NZ; ++k) f[k] = mhe_dot(p->u.column[k], row->gradient);
    for (int k = 0; k < MHE_NZ; ++k) {
        const mhe_real v = p->d[k] * f[k], before = variance;
        mhe_real column[MHE_NZ];
        mhe_copy(column, p->u.column[k]);
        mhe_add_head(p->u.column[k], -f[k] * inverse, gain, k);
        mhe_add_head(gain, v, column, k + 1);
        variance += f[k] * v;
        inverse = 1 / variance;
        p->d[k] *= before * inverse;
    }
    mhe_scale(row->gain, inverse, gain);
    row->precision = inverse;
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
    for (int i = 0; i < MHE_NE; ++i)
        exceeds |= error[i] != 0 && !(error[i] * error[i] <= share * share * mhe_factor_variance(p, i));
    return exceeds;
}

/* sum += p * vector. Returns vector' * p * vector. */
mhe_real mhe_factor_apply(const mhe_factor *p, const mhe_real *vector, mhe_real *sum) {
    mhe_real total[MHE_NZ], square = 0;
    mhe_copy(total, sum);
    for (int k = 0; k < MHE_NZ; ++k) {
        const mhe_real f = mhe_dot(p->u.column[k], vector), v = p->d[k] * f;
        mhe_add(total, v, p->u.column[k]);
        square += f * v;
    }
    mhe_copy(sum, total);
    return square;
}

mhe_real mhe_factor_variance(const mhe_factor *p, int index) {
    mhe_real variance = 0;
    for (int k = index; k < MHE_NZ; ++k) variance += p->d[k] * p->u.column[k][index] * p->u.column[k][index];
    return variance;
}

void mhe_factor_expand(const mhe_factor *p, mhe_real covariance[][MHE_N_ESTIMATES]) {
    for (int j = 0; j < MHE_N_ESTIMATES; ++j) {
        mhe_real sum[MHE_NZ] = {0};
        for (int k = j; k < MHE_NZ; ++k) mhe_add(sum, p->d[k] * p->u.column[k][j], p->u.column[k]);
        for (int i = 0; i <= j; ++i) covariance[i][j] = covariance[j][i] = sum[i];
    }
}
