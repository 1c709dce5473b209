/* Arithmetic on vectors of MHE_NZ entries. With AVX they go four at a time. The operations and their order
 * are the same either way, and so are the results. */
#ifndef MHE_VECTOR_H
#define MHE_VECTOR_H

#include <string.h>

#include "mhe_types.h"

#if defined(__GNUC__) && defined(__AVX__) && !MHE_SINGLE_PRECISION
#define MHE_LANES 4
typedef mhe_real mhe_pack __attribute__((vector_size(32), aligned(8), may_alias));
#define MHE_INLINE static inline __attribute__((always_inline))
#define MHE_UNROLL_4 _Pragma("GCC unroll 4")
#define MHE_ALIGNED __attribute__((aligned(32)))
#else
#define MHE_LANES 1
typedef mhe_real mhe_pack;
#define MHE_INLINE static inline
#define MHE_UNROLL_4
#define MHE_ALIGNED
#endif

#define MHE_PACKED (MHE_NZ / MHE_LANES * MHE_LANES)
#define MHE_AT(vector, i) (*(mhe_pack *)&(vector)[i])
#define MHE_OF(vector, i) (*(const mhe_pack *)&(vector)[i])

/* A function that takes a `count` works on that many leading entries, and may go on to the end of a pack. */

/* sum += scale * vector */
MHE_INLINE void mhe_add_head(mhe_real *sum, mhe_real scale, const mhe_real *vector, int count) {
    for (int i = 0; i < MHE_PACKED && i < count; i += MHE_LANES) MHE_AT(sum, i) += scale * MHE_OF(vector, i);
    for (int i = MHE_PACKED; i < MHE_NZ && i < count; ++i) sum[i] += scale * vector[i];
}

MHE_INLINE void mhe_add(mhe_real *sum, mhe_real scale, const mhe_real *vector) {
    mhe_add_head(sum, scale, vector, MHE_NZ);
}

/* out = scale * vector */
MHE_INLINE void mhe_scale(mhe_real *out, mhe_real scale, const mhe_real *vector) {
    for (int i = 0; i < MHE_PACKED; i += MHE_LANES) MHE_AT(out, i) = scale * MHE_OF(vector, i);
    for (int i = MHE_PACKED; i < MHE_NZ; ++i) out[i] = scale * vector[i];
}

MHE_INLINE void mhe_copy(mhe_real *to, const mhe_real *from) { mhe_scale(to, 1, from); }

/* `mhe_blend` on up to four packs from entry i on, whose sums then run side by side in registers. */
MHE_INLINE void mhe_blend_packs(mhe_real *out, const mhe_matrix *a, const mhe_real *share, int first, int stop, int i,
                                int packs) {
    mhe_pack sum[4];
    for (int p = 0; p < packs; ++p) sum[p] = share[first] * MHE_OF(a->column[first], i + p * MHE_LANES);
    for (int k = first + 1; k < stop; ++k)
        for (int p = 0; p < packs; ++p) sum[p] += share[k] * MHE_OF(a->column[k], i + p * MHE_LANES);
    for (int p = 0; p < packs; ++p) MHE_AT(out, i + p * MHE_LANES) = sum[p];
}

/* out = the sum of share[k] * column k of a, for first <= k < stop, which must not be empty. */
MHE_INLINE void mhe_blend(mhe_real *out, const mhe_matrix *a, const mhe_real *share, int first, int stop, int count) {
    int done = 0;
    for (; MHE_LANES > 1 && done + 4 * MHE_LANES <= MHE_PACKED && done + 2 * MHE_LANES < count; done += 4 * MHE_LANES)
        mhe_blend_packs(out, a, share, first, stop, done, 4);
    for (; MHE_LANES > 1 && done + 2 * MHE_LANES <= MHE_PACKED && done + MHE_LANES < count; done += 2 * MHE_LANES)
        mhe_blend_packs(out, a, share, first, stop, done, 2);
    for (; done < MHE_PACKED && done < count; done += MHE_LANES) mhe_blend_packs(out, a, share, first, stop, done, 1);
    for (int i = MHE_PACKED; i < MHE_NZ && i < count; ++i) {
        mhe_real sum = share[first] * a->column[first][i];
        for (int k = first + 1; k < stop; ++k) sum += share[k] * a->column[k][i];
        out[i] = sum;
    }
}

/* Column k of a -= share[k] * vector, for k from `first` on. */
MHE_INLINE void mhe_deflate(mhe_matrix *a, const mhe_real *share, int first, const mhe_real *vector, int count) {
    int i = 0;
    for (; i + 2 * MHE_LANES <= MHE_PACKED && i + MHE_LANES < count; i += 2 * MHE_LANES) {
        const mhe_pack low = MHE_OF(vector, i), high = MHE_OF(vector, i + MHE_LANES);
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
    mhe_blend(product, a, vector, 0, MHE_NZ, MHE_NZ);
    mhe_copy(out, product);
}

MHE_INLINE mhe_real mhe_dot(const mhe_real *a, const mhe_real *b) {
    enum { whole = MHE_NZ / 4 * 4 };
    mhe_real sum = whole ? 0 : a[0] * b[0];
    if (whole) {
        mhe_real part[4];
        for (int i = 0; i < 4 && i < whole; i += MHE_LANES) {
            mhe_pack terms = MHE_OF(a, i) * MHE_OF(b, i);
            for (int k = i + 4; k < whole; k += 4) terms += MHE_OF(a, k) * MHE_OF(b, k);
            MHE_AT(part, i) = terms;
        }
        sum = (part[0] + part[2]) + (part[1] + part[3]);
    }
    for (int i = whole ? whole : 1; i < MHE_NZ; ++i) sum += a[i] * b[i];
    return sum;
}

/* Make entry j one, and those after it zero. Whole packs are written, since reading a pack back just after
 * one of its entries was written would stall. */
MHE_INLINE void mhe_unit_tail(mhe_real *vector, int j) {
    int i = j;
#if MHE_LANES > 1
    typedef long long mhe_mask __attribute__((vector_size(32)));
    for (i = j / 4 * 4; i < MHE_PACKED; i += 4) {
        const mhe_mask index = (mhe_mask){0, 1, 2, 3} + i;
        const mhe_mask kept = (mhe_mask)MHE_OF(vector, i) & (index < j);
        MHE_AT(vector, i) = (mhe_pack)(kept | ((mhe_mask)(mhe_pack){1, 1, 1, 1} & (index == j)));
    }
    i = i > j ? i : j;
#endif
    for (; i < MHE_NZ; ++i) vector[i] = (mhe_real)(i == j);
}

MHE_INLINE void mhe_identity(mhe_matrix *a) {
    memset(a, 0, sizeof *a);
    for (int i = 0; i < MHE_NZ; ++i) a->column[i][i] = 1;
}

#endif
