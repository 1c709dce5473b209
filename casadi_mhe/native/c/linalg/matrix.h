/* Products with square matrices of MHE_NZ rows, which are stored by column. */
#ifndef MHE_MATRIX_H
#define MHE_MATRIX_H

#include "vector.h"

/* `mhe_sum_columns` on up to four packs from entry i on, whose sums then run side by side in registers. */
MHE_INLINE void mhe_sum_packs(mhe_real *out, const mhe_matrix *a, const mhe_real *share, int first, int stop, int i,
                                int packs) {
    mhe_pack sum[4];
    for (int p = 0; p < packs; ++p) sum[p] = share[first] * MHE_OF(a->column[first], i + p * MHE_LANES);
    for (int k = first + 1; k < stop; ++k)
        for (int p = 0; p < packs; ++p) sum[p] += share[k] * MHE_OF(a->column[k], i + p * MHE_LANES);
    for (int p = 0; p < packs; ++p) MHE_AT(out, i + p * MHE_LANES) = sum[p];
}

/* out = the sum of share[k] * column k of a, for first <= k < stop, which must not be empty. */
MHE_INLINE void mhe_sum_columns(mhe_real *out, const mhe_matrix *a, const mhe_real *share, int first, int stop,
                                int count) {
    int done = 0;
    for (; MHE_LANES > 1 && done + 4 * MHE_LANES <= MHE_PACKED && done + 2 * MHE_LANES < count; done += 4 * MHE_LANES)
        mhe_sum_packs(out, a, share, first, stop, done, 4);
    for (; MHE_LANES > 1 && done + 2 * MHE_LANES <= MHE_PACKED && done + MHE_LANES < count; done += 2 * MHE_LANES)
        mhe_sum_packs(out, a, share, first, stop, done, 2);
    for (; done < MHE_PACKED && done < count; done += MHE_LANES) mhe_sum_packs(out, a, share, first, stop, done, 1);
    for (int i = MHE_PACKED; i < MHE_NZ && i < count; ++i) {
        mhe_real sum = share[first] * a->column[first][i];
        for (int k = first + 1; k < stop; ++k) sum += share[k] * a->column[k][i];
        out[i] = sum;
    }
}

/* A rank-one update: column k of a -= share[k] * vector, for k from `first` on. */
MHE_INLINE void mhe_subtract_outer(mhe_matrix *a, const mhe_real *share, int first, const mhe_real *vector, int count) {
    int i = 0;
    for (; i + 2 * MHE_LANES <= MHE_PACKED && i + MHE_LANES < count; i += 2 * MHE_LANES) {
        const mhe_pack low = MHE_OF(vector, i);
        const mhe_pack high = MHE_OF(vector, i + MHE_LANES);
        for (int k = first; k < MHE_NZ; ++k) {
            const mhe_real scale = share[k];
            MHE_AT(a->column[k], i) -= scale * low;
            MHE_AT(a->column[k], i + MHE_LANES) -= scale * high;
        }
    }
    if (i < MHE_PACKED && i < count) {
        const mhe_pack last = MHE_OF(vector, i);
        for (int k = first; k < MHE_NZ; ++k) MHE_AT(a->column[k], i) -= share[k] * last;
    }
    for (i = MHE_PACKED; i < MHE_NZ && i < count; ++i)
        for (int k = first; k < MHE_NZ; ++k) a->column[k][i] -= share[k] * vector[i];
}

/* `out` may be `vector`. */
MHE_INLINE void mhe_multiply(mhe_real *out, const mhe_matrix *a, const mhe_real *vector) {
    mhe_real product[MHE_NZ];
    mhe_sum_columns(product, a, vector, 0, MHE_NZ, MHE_NZ);
    mhe_copy(out, product);
}

/* out = a' vector, for an `a` that may be upper triangular. `out` must not be `vector`. */
MHE_INLINE void mhe_multiply_transposed(mhe_real *out, const mhe_matrix *a, const mhe_real *vector, int is_triangular) {
    int k = 0;
#if MHE_LANES == 4 && MHE_HAS_SHUFFLES /* four sums across the lanes cost little more than one */
    for (; k < MHE_PACKED; k += 4) {
        mhe_pack sum[4];
        for (int c = 0; c < 4; ++c) sum[c] = MHE_OF(a->column[k + c], 0) * MHE_OF(vector, 0);
        for (int i = 4; i < (is_triangular ? k + 4 : MHE_PACKED); i += 4)
            for (int c = 0; c < 4; ++c) sum[c] += MHE_OF(a->column[k + c], i) * MHE_OF(vector, i);
        for (int c = 0; c < 2; ++c)
            sum[c] = __builtin_shufflevector(sum[c], sum[c + 2], 0, 1, 4, 5) +
                     __builtin_shufflevector(sum[c], sum[c + 2], 2, 3, 6, 7);
        MHE_AT(out, k) =
            __builtin_shufflevector(sum[0], sum[1], 0, 4, 2, 6) + __builtin_shufflevector(sum[0], sum[1], 1, 5, 3, 7);
        for (int i = MHE_PACKED; !is_triangular && i < MHE_NZ; ++i)
            for (int c = 0; c < 4; ++c) out[k + c] += a->column[k + c][i] * vector[i];
    }
#endif
    (void)is_triangular;
    for (; k < MHE_NZ; ++k) out[k] = mhe_dot(a->column[k], vector);
}

/* sum += a vector, for an upper triangular a. */
MHE_INLINE void mhe_add_triangular(mhe_real *sum, const mhe_matrix *a, const mhe_real *vector) {
    int i = 0;
    for (; MHE_LANES > 1 && i + 4 * MHE_LANES <= MHE_PACKED; i += 4 * MHE_LANES) {
        mhe_pack total[4];
        for (int p = 0; p < 4; ++p) total[p] = MHE_OF(sum, i + p * MHE_LANES);
        for (int first = 0; first < 4; ++first)
            for (int k = i + first * MHE_LANES; k < i + (first + 1) * MHE_LANES; ++k)
                for (int p = 0; p <= first; ++p) total[p] += vector[k] * MHE_OF(a->column[k], i + p * MHE_LANES);
        for (int k = i + 4 * MHE_LANES; k < MHE_NZ; ++k)
            for (int p = 0; p < 4; ++p) total[p] += vector[k] * MHE_OF(a->column[k], i + p * MHE_LANES);
        for (int p = 0; p < 4; ++p) MHE_AT(sum, i + p * MHE_LANES) = total[p];
    }
    for (; i < MHE_PACKED; i += MHE_LANES) {
        mhe_pack total = MHE_OF(sum, i);
        for (int k = i; k < MHE_NZ; ++k) total += vector[k] * MHE_OF(a->column[k], i);
        MHE_AT(sum, i) = total;
    }
    for (; i < MHE_NZ; ++i)
        for (int k = i; k < MHE_NZ; ++k) sum[i] += vector[k] * a->column[k][i];
}

/* The share of column k of a in column j of a product is share[j * across + k * down]. */
typedef struct {
    const mhe_matrix *a;
    const mhe_real *share;
    int across, down;
} mhe_product;

MHE_INLINE void mhe_add_tile(mhe_matrix *sum, mhe_product of, int j, int first, int stop, int i, int packs) {
    mhe_pack total[4][2], column[2];
    for (int c = 0; c < 4; ++c)
        for (int p = 0; p < packs; ++p) total[c][p] = MHE_OF(sum->column[j + c], i + p * MHE_LANES);
    for (int k = first; k < stop; ++k) {
        for (int p = 0; p < packs; ++p) column[p] = mhe_held(MHE_OF(of.a->column[k], i + p * MHE_LANES));
        for (int c = 0; c < 4; ++c)
            for (int p = 0; p < packs; ++p) total[c][p] += of.share[(j + c) * of.across + k * of.down] * column[p];
    }
    for (int c = 0; c < 4; ++c)
        for (int p = 0; p < packs; ++p) MHE_AT(sum->column[j + c], i + p * MHE_LANES) = total[c][p];
}

/* Columns j to j + 3 of sum += those of the product, from the columns of a with first <= k < stop. */
MHE_INLINE void mhe_add_four(mhe_matrix *sum, mhe_product of, int j, int first, int stop, int count) {
    int i = 0;
    for (; i + 2 * MHE_LANES <= MHE_PACKED && i + MHE_LANES < count; i += 2 * MHE_LANES)
        mhe_add_tile(sum, of, j, first, stop, i, 2);
    if (i < MHE_PACKED && i < count) mhe_add_tile(sum, of, j, first, stop, i, 1);
    for (i = MHE_PACKED; i < MHE_NZ && i < count; ++i)
        for (int k = first; k < stop; ++k)
            for (int c = j; c < j + 4; ++c)
                sum->column[c][i] += of.share[c * of.across + k * of.down] * of.a->column[k][i];
}

/* The columns that go one at a time, before the blocks of four. Small matrices gain nothing from blocks. */
#define MHE_SINGLE_COLUMNS (MHE_NZ >= 8 && MHE_LANES > 1 ? MHE_NZ % 4 : MHE_NZ)

/* A Givens rotation of the entries from `first` up to `stop`, which moves row[first] into pivot[first]. */
static inline void mhe_rotate(mhe_real *pivot, mhe_real *row, int first, int stop) {
    const mhe_real square = pivot[first] * pivot[first] + row[first] * row[first];
    if (row[first] == 0 || square < MHE_SMALLEST) return;
    const mhe_real inverse = 1 / mhe_sqrt(square);
    const mhe_real cosine = pivot[first] * inverse;
    const mhe_real sine = row[first] * inverse;
    for (int k = first; k < stop; ++k) {
        const mhe_real upper = pivot[k];
        pivot[k] = cosine * upper + sine * row[k];
        row[k] = cosine * row[k] - sine * upper;
    }
}

MHE_INLINE void mhe_identity(mhe_matrix *a) {
    memset(a, 0, sizeof *a);
    for (int i = 0; i < MHE_NZ; ++i) a->column[i][i] = 1;
}

#endif
