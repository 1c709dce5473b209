/* The derivatives of a large model's RK4 step. Written out in full, these could take minutes to compile, so only the
 * rates and their sparse Jacobian J are generated, and loops apply the chain rule from the last stage back.
 *
 * Stage n has the point p_n = z + c_n h k_n-1 and the rates k_n. The response of the result to k_n is
 *
 *     R_n = b_n h I + c_n+1 h R_n+1 J(p_n+1),    and the step's Jacobian is  I + sum of R_n J(p_n).
 */
#include "window.h"

#if MHE_JACOBIAN_NONZEROS
typedef mhe_real mhe_column[MHE_NX];

static const mhe_real mhe_rk4_node[] = {0, 0.5, 0.5, 1};                     /* c */
static const mhe_real mhe_rk4_weight[] = {1. / 6, 1. / 3, 1. / 3, 1. / 6}; /* b */

static void mhe_rk4(const mhe_real *z, const mhe_real *drive, const mhe_real *values, const mhe_real *step,
                    mhe_real *states, mhe_real point[][MHE_NE]) {
    mhe_column k[4];
    for (int n = 0; n < 4; ++n) {
        const mhe_real elapsed = mhe_rk4_node[n] * *step;
        memcpy(point[n], z, sizeof point[n]);
        for (int i = 0; n > 0 && i < MHE_NX; ++i) point[n][i] += elapsed * k[n - 1][i];
        mhe_model_rates(point[n], drive, values, step, &elapsed, k[n]);
    }
    for (int i = 0; i < MHE_NX; ++i) states[i] = z[i] + *step / 6 * (k[0][i] + 2 * (k[1][i] + k[2][i]) + k[3][i]);
}

#if MHE_RK4_IN_LOOPS
void mhe_model_step(const mhe_real *z, const mhe_real *drive, const mhe_real *values, const mhe_real *step,
                    mhe_real *states) {
    mhe_real point[4][MHE_NE];
    mhe_rk4(z, drive, values, step, states, point);
}

/* `response` has R_n and R_n-1 by turns, in columns that are padded to whole chunks. */
void mhe_model_flow(const mhe_real *z, const mhe_real *drive, const mhe_real *values, const mhe_real *step,
                    mhe_real *states, mhe_real *jacobian) {
    enum { chunk = 4 * MHE_LANES, padded = (MHE_NX + chunk - 1) / chunk * chunk };
    MHE_ALIGNED mhe_real response[2][MHE_NX][padded];
    mhe_column *total = (mhe_column *)jacobian;
    mhe_real point[4][MHE_NE], nonzeros[MHE_JACOBIAN_NONZEROS];
    mhe_rk4(z, drive, values, step, states, point);
    memset(total, 0, MHE_NE * sizeof *total);
    memset(response[1], 0, sizeof response[1]);
    for (int n = 3; n >= 0; --n) {
        const mhe_real elapsed = mhe_rk4_node[n] * *step;
        for (int i = 0; i < MHE_NX; ++i) response[n % 2][i][i] += mhe_rk4_weight[n] * *step;
        mhe_model_rates_jacobian(point[n], drive, values, step, &elapsed, nonzeros);
        for (int k = 0; k < MHE_NE; ++k)
            for (int i = 0; i < padded; i += chunk) {
                mhe_pack sum[4] = {0};
                for (int at = mhe_shape.column_start[k]; at < mhe_shape.column_start[k + 1]; ++at)
                    for (int p = 0; p < 4; ++p)
                        sum[p] += nonzeros[at] * MHE_OF(response[n % 2][mhe_shape.nonzero_row[at]], i + p * MHE_LANES);
                for (int p = 0, row = i; p < 4; ++p, row += MHE_LANES) {
                    if (k < MHE_NX) MHE_AT(response[1 - n % 2][k], row) = elapsed * sum[p];
                    if (row + MHE_LANES <= MHE_NX) MHE_AT(total[k], row) += sum[p];
                    if (MHE_NX % MHE_LANES == 0 || row + MHE_LANES <= MHE_NX) continue;
                    mhe_real rest[MHE_LANES];
                    MHE_AT(rest, 0) = sum[p];
                    for (int l = row; l < MHE_NX; ++l) total[k][l] += rest[l - row];
                }
            }
    }
    for (int i = 0; i < MHE_NX; ++i) total[i][i] += 1;
}
#endif

/* The states, and the transposed Jacobian times a vector, which costs far less than the Jacobian. */
void mhe_model_adjoint(const mhe_real *z, const mhe_real *drive, const mhe_real *values, const mhe_real *step,
                       const mhe_real *vector, mhe_real *states, mhe_real *product) {
    mhe_real point[4][MHE_NE], nonzeros[MHE_JACOBIAN_NONZEROS], response[MHE_NE], sum[MHE_NE] = {0};
    mhe_rk4(z, drive, values, step, states, point);
    memcpy(product, vector, sizeof sum);
    for (int n = 3; n >= 0; --n) {
        const mhe_real elapsed = mhe_rk4_node[n] * *step;
        const mhe_real onward = n < 3 ? mhe_rk4_node[n + 1] * *step : 0;
        for (int i = 0; i < MHE_NX; ++i) response[i] = mhe_rk4_weight[n] * *step * vector[i] + onward * sum[i];
        mhe_model_rates_jacobian(point[n], drive, values, step, &elapsed, nonzeros);
        for (int k = 0; k < MHE_NE; ++k) {
            mhe_real entry = 0;
            for (int at = mhe_shape.column_start[k]; at < mhe_shape.column_start[k + 1]; ++at)
                entry += nonzeros[at] * response[mhe_shape.nonzero_row[at]];
            sum[k] = entry;
            product[k] += entry;
        }
    }
}
#endif
