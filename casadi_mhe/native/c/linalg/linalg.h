/* Vectors, matrices and covariances of MHE_NZ entries.
 *
 * A covariance is kept as P = U D U' (Bierman 1977). That takes no square roots, and stays positive semi-definite in
 * single precision. The Python engine keeps a root instead: see core/square_root.py. */
#ifndef MHE_LINALG_H
#define MHE_LINALG_H

#include "matrix.h"
#include "point.h"

/* Where in z an entry of a result's x is. */
static inline int mhe_place_of(int estimate) { return estimate < MHE_N_STATES ? estimate : estimate + MHE_N_HIDDEN; }

/* ---- ud_time_update.c ---- */

/* out = columns diag(weights) columns' + plus. It may destroy `columns`, and `out` may be `plus`. */
MHE_PRIVATE void mhe_ud_sum(mhe_ud *out, mhe_matrix *columns, const mhe_real *weights, const mhe_ud *plus);
/* out = a p a' + noise. `out` may be either of the other two. */
MHE_PRIVATE void mhe_ud_time_update(mhe_ud *out, const mhe_ud *p, const mhe_matrix *a, const mhe_ud *noise);

/* ---- ud_measurement_update.c ---- */

/* Condition p on the row, and give the row its Kalman gain and the precision of its innovation. */
MHE_PRIVATE void mhe_ud_measurement_update(mhe_ud *p, mhe_row *row);

/* ---- ud.c ---- */

/* p = scale diag(variance) on the estimate, and zero on the filter states. */
MHE_PRIVATE void mhe_ud_diagonal(mhe_ud *p, const mhe_real *variance, mhe_real scale);
/* p += weight vector vector' */
MHE_PRIVATE void mhe_ud_widen(mhe_ud *p, const mhe_real *vector, mhe_real weight);
/* p += columns columns', for so many columns of MHE_NE entries. */
MHE_PRIVATE void mhe_ud_add_columns(mhe_ud *p, const mhe_real *columns, int count);
/* Keep the parameters' own covariance, and make the states independent of them, with these variances. */
MHE_PRIVATE void mhe_ud_forget_states(mhe_ud *p, const mhe_real *variance);
/* Keep the estimate's own covariance, and make the filter states certain. */
MHE_PRIVATE void mhe_ud_drop_filters(mhe_ud *p);
/* sum += p vector. Returns vector' p vector. */
MHE_PRIVATE mhe_real mhe_ud_multiply(const mhe_ud *p, const mhe_real *vector, mhe_real *sum);
MHE_PRIVATE mhe_real mhe_ud_variance(const mhe_ud *p, int index);
MHE_PRIVATE void mhe_ud_variances(const mhe_ud *p, mhe_real *variance);
/* Whether an entry of the estimate's error is more than `share` of its std, or is NaN. */
MHE_PRIVATE int mhe_ud_exceeds(const mhe_real *error, mhe_real share, const mhe_ud *p);
/* The plain covariance of the states and the estimated parameters. */
MHE_PRIVATE void mhe_ud_expand(const mhe_ud *p, mhe_real covariance[][MHE_N_ESTIMATES]);

/* gradient' p gradient */
MHE_INLINE mhe_real mhe_ud_variance_along(const mhe_ud *p, const mhe_real *gradient) {
    MHE_ALIGNED mhe_real f[MHE_NZ], v[MHE_NZ];
    mhe_multiply_transposed(f, &p->u, gradient, 1);
    mhe_times(v, p->d, f);
    return mhe_dot(f, v);
}

#endif
