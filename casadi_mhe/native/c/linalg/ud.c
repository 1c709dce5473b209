/* What is asked of a covariance U D U' besides the two Kalman updates. linalg.h says what each function does. */
#include "linalg.h"

void mhe_ud_diagonal(mhe_ud *p, const mhe_real *variance, mhe_real scale) {
    mhe_identity(&p->u);
    for (int i = 0; i < MHE_NE; ++i) p->d[i] = scale * variance[i];
    for (int i = MHE_NE; i < MHE_NZ; ++i) p->d[i] = 0;
}

MHE_RARE void mhe_ud_widen(mhe_ud *p, const mhe_real *vector, mhe_real weight) {
    mhe_matrix columns = {{{0}}};
    const mhe_real weights[MHE_NZ] = {weight};
    mhe_copy(columns.column[0], vector);
    mhe_ud_sum(p, &columns, weights, p);
}

void mhe_ud_add_columns(mhe_ud *p, const mhe_real *columns, int count) {
    for (int first = 0; first < count; first += MHE_NZ) {
        MHE_ALIGNED mhe_matrix block = {{{0}}};
        mhe_real weights[MHE_NZ] = {0};
        for (int k = 0; k < MHE_NZ && first + k < count; ++k) {
            memcpy(block.column[k], &columns[(first + k) * MHE_NE], MHE_NE * sizeof *columns);
            weights[k] = 1;
        }
        mhe_ud_sum(p, &block, weights, p);
    }
}

void mhe_ud_forget_states(mhe_ud *p, const mhe_real *variance) {
    for (int i = 0; i < MHE_NX; ++i) {
        for (int k = i + 1; k < MHE_NZ; ++k) p->u.column[k][i] = 0;
        p->d[i] = variance[i];
    }
}

void mhe_ud_drop_filters(mhe_ud *p) {
    if (MHE_N_FILTER_STATES == 0) return;
    mhe_matrix columns = p->u;
    for (int k = 0; k < MHE_NZ; ++k)
        for (int i = MHE_NE; i < MHE_NZ; ++i) columns.column[k][i] = 0;
    mhe_ud zero;
    memset(&zero, 0, sizeof zero);
    mhe_ud_sum(p, &columns, p->d, &zero);
}

mhe_real mhe_ud_multiply(const mhe_ud *p, const mhe_real *vector, mhe_real *sum) {
    MHE_ALIGNED mhe_real f[MHE_NZ], v[MHE_NZ];
    mhe_multiply_transposed(f, &p->u, vector, 1);
    mhe_times(v, p->d, f);
    mhe_add_triangular(sum, &p->u, v);
    return mhe_dot(f, v);
}

mhe_real mhe_ud_variance(const mhe_ud *p, int index) {
    mhe_real variance = 0;
    for (int k = index; k < MHE_NZ; ++k) variance += p->d[k] * p->u.column[k][index] * p->u.column[k][index];
    return variance;
}

void mhe_ud_variances(const mhe_ud *p, mhe_real *variance) {
    for (int i = 0; i < MHE_PACKED; i += MHE_LANES) {
        mhe_pack sum = {0};
        for (int k = i; k < MHE_NZ; ++k) sum += p->d[k] * MHE_OF(p->u.column[k], i) * MHE_OF(p->u.column[k], i);
        MHE_AT(variance, i) = sum;
    }
    for (int i = MHE_PACKED; i < MHE_NZ; ++i) variance[i] = mhe_ud_variance(p, i);
}

int mhe_ud_exceeds(const mhe_real *error, mhe_real share, const mhe_ud *p) {
    mhe_real variance[MHE_NZ];
    mhe_ud_variances(p, variance);
    int exceeds = 0;
    for (int i = 0; i < MHE_NE; ++i) exceeds |= error[i] != 0 && !(error[i] * error[i] <= share * share * variance[i]);
    return exceeds;
}

void mhe_ud_expand(const mhe_ud *p, mhe_real covariance[][MHE_N_ESTIMATES]) {
    MHE_ALIGNED mhe_matrix sum, u_d;
    memset(&sum, 0, sizeof sum);
    for (int k = 0; k < MHE_NZ; ++k) mhe_scale(u_d.column[k], p->d[k], p->u.column[k]);
    for (int j = 0; j < MHE_SINGLE_COLUMNS; ++j)
        for (int k = j; k < MHE_NZ; ++k) mhe_add_head(sum.column[j], u_d.column[k][j], p->u.column[k], j + 1);
    const mhe_product product = {&p->u, (const mhe_real *)&u_d, 1, MHE_NZ};
    for (int j = MHE_SINGLE_COLUMNS; j < MHE_NZ; j += 4) mhe_add_four(&sum, product, j, j, MHE_NZ, j + 4);
    for (int j = 0; j < MHE_N_ESTIMATES; ++j)
        for (int i = 0; i <= j; ++i) {
            covariance[i][j] = sum.column[mhe_place_of(j)][mhe_place_of(i)];
            covariance[j][i] = covariance[i][j];
        }
}
