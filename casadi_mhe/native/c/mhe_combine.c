/* The time update of a covariance in U D U' form: Thornton's, or Cholesky's where that is as good. */
#include "mhe_internal.h"

/* A row of [columns, plus] is two halves, each padded with zeros to whole groups of four. */
#define MHE_HALF ((MHE_NZ + 3) / 4 * 4)
#define MHE_LONG_ROWS 12 /* from this size on, working along the rows repays their sums across lanes */
#define MHE_TRIES_SQUARES (MHE_NZ >= 8 && MHE_HAS_PROCESS_NOISE && !MHE_SINGLE_PRECISION)
#define MHE_LEAST_PIVOT MHE_REAL(1e-5) /* of a variable's variance, which leaves ten digits */
#define MHE_ODD (MHE_NZ % 4)           /* columns before the first block of four */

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
#ifdef MHE_UNROLLS /* GCC then warns of iterations that never run, so an export does without */
#pragma GCC unroll 4
#endif
    for (int j = MHE_NZ - 1; j >= 0; --j) {
        mhe_real row[MHE_NZ], extra_row[MHE_NZ], share[MHE_NZ], u[MHE_NZ] = {0}, more[MHE_NZ] = {0};
        int is_certain = j >= MHE_NE; /* as a filter state is between solves */
        for (int k = 0; k < MHE_NZ; ++k) share[k] = weight[k] * (row[k] = columns->column[k][j]);
        for (int k = 0; j >= MHE_NE && k < MHE_NZ; ++k) is_certain &= share[k] == 0 && (k < j || extra.d[k] == 0);
        if (is_certain) {
            mhe_unit_tail(u, j);
            mhe_copy(out->u.column[j], u);
            out->d[j] = 0;
            continue;
        }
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

/* Forming the covariance and factorising it is several times quicker, but squares its condition. So it gives up, and
 * returns 0, where a variable is nearly fixed by those after it. */
static int mhe_combine_by_squares(mhe_factor *out, const mhe_matrix *columns, const mhe_real *weights,
                                  const mhe_factor *plus) {
    MHE_ALIGNED mhe_matrix sum, scaled;
    mhe_real variance[MHE_NZ], d[MHE_NZ];
    memset(&sum, 0, sizeof sum);
    for (int k = 0; k < MHE_NZ; ++k) {
        const mhe_real *column = plus->u.column[k];
        int mixes = 0;
        for (int i = 0; plus->d[k] != 0 && i < MHE_NZ; ++i) mixes += column[i] != 0;
        if (mixes <= 1) sum.column[k][k] += plus->d[k];
        for (int j = 0; mixes > 1 && j <= k; ++j) mhe_add_head(sum.column[j], plus->d[k] * column[j], column, j + 1);
        mhe_scale(scaled.column[k], weights[k], columns->column[k]);
    }
    const mhe_product square = {columns, (const mhe_real *)&scaled, 1, MHE_NZ};
    for (int j = 0; j < MHE_NZ; j += j < MHE_ODD ? 1 : 4) {
        if (j >= MHE_ODD) mhe_add_four(&sum, square, j, 0, MHE_NZ, j + 4);
        for (int k = 0; j < MHE_ODD && k < MHE_NZ; ++k)
            mhe_add_head(sum.column[j], scaled.column[k][j], columns->column[k], j + 1);
    }
    for (int j = 0; j < MHE_NZ; ++j) variance[j] = sum.column[j][j];

    /* From the last column on, `sum` becomes U, and `scaled` minus U D. */
    const mhe_product later = {&sum, (const mhe_real *)&scaled, 1, MHE_NZ};
    for (int j = MHE_NZ - 1, block = MHE_NZ; j >= 0; --j) {
        mhe_real *column = sum.column[j];
        if (j >= MHE_ODD && (j - MHE_ODD) % 4 == 3) mhe_add_four(&sum, later, j - 3, block = j + 1, MHE_NZ, j + 1);
        for (int k = j + 1; k < (j < MHE_ODD ? MHE_NZ : block); ++k)
            mhe_add_head(column, scaled.column[k][j], sum.column[k], j + 1);
        if (!(column[j] >= MHE_LEAST_PIVOT * variance[j] && variance[j] < INFINITY)) return 0;
        d[j] = column[j] > MHE_SMALLEST ? column[j] : 0;
        mhe_scale(scaled.column[j], d[j] > 0 ? -1 : 0, column);
        mhe_scale(column, d[j] > 0 ? 1 / d[j] : 0, column);
    }
    for (int j = 0; j < MHE_NZ; ++j) mhe_unit_tail(sum.column[j], j);
    out->u = sum;
    mhe_copy(out->d, d);
    return 1;
}

/* out = columns * diag(weights) * columns' + plus, by weighted Gram-Schmidt from the last row up.
 * It may destroy `columns`. The columns of `plus` stay triangular throughout, which halves their cost. */
void mhe_factor_combine(mhe_factor *out, mhe_matrix *columns, const mhe_real *weights, const mhe_factor *plus) {
    if (MHE_TRIES_SQUARES && mhe_combine_by_squares(out, columns, weights, plus)) return;
    if (MHE_NZ >= MHE_LONG_ROWS) mhe_combine_by_rows(out, columns, weights, plus);
    else mhe_combine_by_columns(out, columns, weights, plus);
}

/* out = a p a' + noise. `out` may be either of the other factors. */
void mhe_factor_predict(mhe_factor *out, const mhe_factor *p, const mhe_matrix *a, const mhe_factor *noise) {
    MHE_ALIGNED mhe_matrix columns;
    const int singly = MHE_NZ >= 8 && MHE_LANES > 1 ? MHE_ODD : MHE_NZ;
    if (singly < MHE_NZ) memset(&columns, 0, sizeof columns);
    for (int k = 0; k < singly; ++k) mhe_blend(columns.column[k], a, p->u.column[k], 0, k + 1, MHE_NZ);
    for (int k = singly; k < MHE_NZ; k += 4)
        mhe_add_four(&columns, (mhe_product){a, (const mhe_real *)&p->u, MHE_NZ, 1}, k, 0, k + 4, MHE_NZ);
    mhe_factor_combine(out, &columns, p->d, noise);
}
