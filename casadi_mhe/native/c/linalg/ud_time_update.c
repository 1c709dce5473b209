/* The time update of P = U D U', by Thornton's weighted Gram-Schmidt (Bierman 1977).
 *
 * A P A' + Q is W diag(w) W', for W = [A U, U_Q] and w = (D, D_Q). From the last row W_j up:
 *
 *     d_j = <W_j, W_j>,    u_ij = <W_i, W_j> / d_j,    W_i = W_i - u_ij W_j    for i < j,
 *
 * where <a, b> is the sum of w_k a_k b_k. U_Q stays triangular throughout, which halves its cost.
 *
 * The first two routines here do just that, and differ only in how they go through the memory. The third forms the
 * covariance and factorises it. Which of them runs changes the result only by rounding. */
#include "linalg.h"

#define MHE_LONG_ROWS 12 /* from this size on, working along the rows repays their sums across lanes */
#define MHE_TRIES_CHOLESKY (MHE_NZ >= 8 && MHE_HAS_PROCESS_NOISE && !MHE_SINGLE_PRECISION)
#define MHE_ODD (MHE_NZ % 4)            /* columns before the first block of four */
#define MHE_HALF ((MHE_NZ + 3) / 4 * 4) /* a row of W is two halves, each padded with zeros to whole groups of four */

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

static void mhe_thornton_by_rows(mhe_ud *out, const mhe_matrix *columns, const mhe_real *weights, const mhe_ud *plus) {
    MHE_ALIGNED mhe_real row[MHE_NZ][2 * MHE_HALF];
    MHE_ALIGNED mhe_real weight[2 * MHE_HALF] = {0};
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
        const int first = MHE_HALF + j / 4 * 4; /* before this, the second half of row j is zero */
        MHE_ALIGNED mhe_real pivot[2 * MHE_HALF], weighted[2 * MHE_HALF];
        for (int k = 0; k < 2 * MHE_HALF; ++k) {
            pivot[k] = row[j][k];
            weighted[k] = weight[k] * pivot[k];
        }
        const mhe_real variance = mhe_row_dot(weighted, pivot, first);
        const mhe_real inverse = variance > MHE_SMALLEST ? 1 / variance : 0;
        for (int i = j - 1; i >= 0; --i) out->u.column[j][i] = inverse * mhe_row_dot(weighted, row[i], first);
        for (int i = j - 1; i >= 0; --i) {
            const mhe_real u = out->u.column[j][i];
            for (int k = 0; k < MHE_HALF; k += MHE_LANES) MHE_AT(row[i], k) -= u * MHE_OF(pivot, k);
            for (int k = first; k < 2 * MHE_HALF; k += MHE_LANES) MHE_AT(row[i], k) -= u * MHE_OF(pivot, k);
        }
        out->d[j] = variance <= MHE_SMALLEST ? 0 : variance;
    }
}

static void mhe_thornton_by_columns(mhe_ud *out, mhe_matrix *columns, const mhe_real *weights, const mhe_ud *plus) {
    MHE_ALIGNED mhe_ud noise = *plus;
    mhe_real weight[MHE_NZ];
    mhe_copy(weight, weights);
#ifdef MHE_UNROLLS /* GCC then warns of iterations that never run, so an export does without */
#pragma GCC unroll 4
#endif
    for (int j = MHE_NZ - 1; j >= 0; --j) {
        mhe_real row[MHE_NZ], noise_row[MHE_NZ], weighted[MHE_NZ];
        mhe_real u[MHE_NZ] = {0};
        mhe_real from_noise[MHE_NZ] = {0};
        for (int k = 0; k < MHE_NZ; ++k) {
            row[k] = columns->column[k][j];
            weighted[k] = weight[k] * row[k];
        }
        int is_certain = j >= MHE_NE; /* as a filter state is between solves, which saves the work below */
        for (int k = 0; j >= MHE_NE && k < MHE_NZ; ++k) is_certain &= weighted[k] == 0 && (k < j || noise.d[k] == 0);
        if (is_certain) {
            mhe_unit_tail(u, j);
            mhe_copy(out->u.column[j], u);
            out->d[j] = 0;
            continue;
        }
        mhe_sum_columns(u, columns, weighted, 0, MHE_NZ, j + 1);
        for (int k = j; k < MHE_NZ; ++k) {
            noise_row[k] = noise.u.column[k][j];
            weighted[k] = noise.d[k] * noise_row[k];
        }
        mhe_sum_columns(from_noise, &noise.u, weighted, j, MHE_NZ, j + 1);
        mhe_add(u, 1, from_noise);
        const mhe_real variance = u[j];
        mhe_scale(u, variance > MHE_SMALLEST ? 1 / variance : 0, u);
        mhe_subtract_outer(columns, row, 0, u, j);
        mhe_subtract_outer(&noise.u, noise_row, j, u, j);
        mhe_unit_tail(u, j);
        mhe_copy(out->u.column[j], u);
        out->d[j] = variance <= MHE_SMALLEST ? 0 : variance;
    }
}

/* The upper triangle of columns diag(weights) columns' + plus. `scaled` is scratch. */
MHE_INLINE void mhe_form_covariance(mhe_matrix *sum, mhe_matrix *scaled, const mhe_matrix *columns,
                                    const mhe_real *weights, const mhe_ud *plus) {
    memset(sum, 0, sizeof *sum);
    for (int k = 0; k < MHE_NZ; ++k) {
        const mhe_real *column = plus->u.column[k];
        int nonzeros = 0;
        if (plus->d[k] != 0)
            for (int i = 0; i < MHE_NZ; ++i) nonzeros += column[i] != 0 ? 1 : 0;
        if (nonzeros <= 1) {
            sum->column[k][k] += plus->d[k];
        } else {
            for (int j = 0; j <= k; ++j) mhe_add_head(sum->column[j], plus->d[k] * column[j], column, j + 1);
        }
        mhe_scale(scaled->column[k], weights[k], columns->column[k]);
    }
    for (int j = 0; j < MHE_ODD; ++j)
        for (int k = 0; k < MHE_NZ; ++k) mhe_add_head(sum->column[j], scaled->column[k][j], columns->column[k], j + 1);
    const mhe_product square = {columns, (const mhe_real *)scaled, 1, MHE_NZ};
    for (int j = MHE_ODD; j < MHE_NZ; j += 4) mhe_add_four(sum, square, j, 0, MHE_NZ, j + 4);
}

/* This is several times quicker, but squares the condition. So it gives up, and returns 0, where a variable is nearly
 * fixed by those after it. */
static int mhe_cholesky(mhe_ud *out, const mhe_matrix *columns, const mhe_real *weights, const mhe_ud *plus) {
    MHE_ALIGNED mhe_matrix sum, scaled;
    mhe_real variance[MHE_NZ], d[MHE_NZ];
    mhe_form_covariance(&sum, &scaled, columns, weights, plus);
    for (int j = 0; j < MHE_NZ; ++j) variance[j] = sum.column[j][j];

    /* From the last column on, `sum` becomes U, and `scaled` minus U D. */
    const mhe_product later = {&sum, (const mhe_real *)&scaled, 1, MHE_NZ};
    int block_end = MHE_NZ; /* the columns from here on have been subtracted already */
    for (int j = MHE_NZ - 1; j >= 0; --j) {
        mhe_real *column = sum.column[j];
        if (j < MHE_ODD) {
            block_end = MHE_NZ;
        } else if ((j - MHE_ODD) % 4 == 3) {
            block_end = j + 1;
            mhe_add_four(&sum, later, j - 3, block_end, MHE_NZ, j + 1);
        }
        for (int k = j + 1; k < block_end; ++k) mhe_add_head(column, scaled.column[k][j], sum.column[k], j + 1);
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

void mhe_ud_sum(mhe_ud *out, mhe_matrix *columns, const mhe_real *weights, const mhe_ud *plus) {
    if (MHE_TRIES_CHOLESKY && mhe_cholesky(out, columns, weights, plus)) return;
    if (MHE_NZ >= MHE_LONG_ROWS) mhe_thornton_by_rows(out, columns, weights, plus);
    else mhe_thornton_by_columns(out, columns, weights, plus);
}

void mhe_ud_time_update(mhe_ud *out, const mhe_ud *p, const mhe_matrix *a, const mhe_ud *noise) {
    MHE_ALIGNED mhe_matrix a_u;
    if (MHE_SINGLE_COLUMNS < MHE_NZ) memset(&a_u, 0, sizeof a_u);
    for (int k = 0; k < MHE_SINGLE_COLUMNS; ++k) mhe_sum_columns(a_u.column[k], a, p->u.column[k], 0, k + 1, MHE_NZ);
    const mhe_product product = {a, (const mhe_real *)&p->u, MHE_NZ, 1};
    for (int k = MHE_SINGLE_COLUMNS; k < MHE_NZ; k += 4) mhe_add_four(&a_u, product, k, 0, k + 4, MHE_NZ);
    mhe_ud_sum(out, &a_u, p->d, noise);
}
