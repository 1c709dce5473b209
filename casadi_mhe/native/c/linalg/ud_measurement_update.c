/* Bierman's measurement update of P = U D U' (Bierman 1977), for one reading with the gradient h and the variance r.
 * This is the C engine's only Kalman update.
 *
 * With f = U' h, v = D f and a_-1 = r, it goes through the columns k:
 *
 *     a_k = a_k-1 + f_k v_k,    d_k = d_k a_k-1 / a_k,    u_k = u_k - (f_k / a_k-1) b,    b = b + v_k (the old u_k)
 *
 * The last a is the variance of the innovation, and the Kalman gain is b over that. */
#include "linalg.h"

/* The recursion of u and b for up to four packs of rows from i on, whose b then stay in registers. */
MHE_INLINE void mhe_bierman_packs(mhe_matrix *u, const mhe_real *share, const mhe_real *v, int first, mhe_real *b,
                                  int i, int packs) {
    mhe_pack sum[4] = {0};
    for (int k = mhe_larger(first, i); k < MHE_NZ; ++k)
        for (int p = 0; p < packs; ++p) {
            const mhe_pack column = mhe_held(MHE_OF(u->column[k], i + p * MHE_LANES));
            MHE_AT(u->column[k], i + p * MHE_LANES) = column - share[k] * sum[p];
            sum[p] += v[k] * column;
        }
    for (int p = 0; p < packs; ++p) MHE_AT(b, i + p * MHE_LANES) = sum[p];
}

void mhe_ud_measurement_update(mhe_ud *p, mhe_row *row) {
    MHE_ALIGNED mhe_real f[MHE_NZ], v[MHE_NZ], b[MHE_NZ];
    mhe_multiply_transposed(f, &p->u, row->gradient, 1);
    mhe_times(v, p->d, f);

    /* The divisions have a loop of their own, so that they need not wait for each other. */
    MHE_ALIGNED mhe_real a_before[MHE_NZ], inverse_a[MHE_NZ], share[MHE_NZ];
    mhe_real a = row->variance;
    mhe_real precision = 1 / a;
    for (int k = 0; k < MHE_NZ; ++k) {
        a_before[k] = a;
        a += f[k] * v[k];
        inverse_a[k] = a;
    }
    for (int k = 0; k < MHE_NZ; ++k) inverse_a[k] = 1 / inverse_a[k];
    for (int k = 0; k < MHE_NZ; ++k) {
        share[k] = f[k] * precision;
        precision = inverse_a[k];
        p->d[k] *= a_before[k] * precision;
    }

    int first = 0; /* the columns before the gradient's first entry do not change */
    while (MHE_NZ >= 8 && first < MHE_NZ && row->gradient[first] == 0) ++first;
    int i = 0;
    if (MHE_LANES > 1) {
        for (; i + 4 * MHE_LANES <= MHE_PACKED; i += 4 * MHE_LANES) mhe_bierman_packs(&p->u, share, v, first, b, i, 4);
        for (; i + 2 * MHE_LANES <= MHE_PACKED; i += 2 * MHE_LANES) mhe_bierman_packs(&p->u, share, v, first, b, i, 2);
    }
    for (; i < MHE_PACKED; i += MHE_LANES) mhe_bierman_packs(&p->u, share, v, first, b, i, 1);
    for (; i < MHE_NZ; ++i) {
        b[i] = 0;
        for (int k = i; k < MHE_NZ; ++k) {
            const mhe_real entry = p->u.column[k][i];
            p->u.column[k][i] -= share[k] * b[i];
            b[i] += v[k] * entry;
        }
    }
    mhe_scale(row->gain, precision, b);
    row->precision = precision;
}
