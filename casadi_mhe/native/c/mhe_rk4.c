/* The derivatives of a large model's RK4 step. Written out in full, these could take minutes to compile, so only the
 * rates and their sparse slopes are generated, and loops apply the chain rule. */
#include "mhe_internal.h"

#if MHE_N_SLOPES
typedef mhe_real mhe_column[MHE_N_STATES];

static const mhe_real mhe_rk4_node[] = {0, 0.5, 0.5, 1}, mhe_rk4_weight[] = {1. / 6, 1. / 3, 1. / 3, 1. / 6};

static void mhe_rk4(const mhe_real *z, const mhe_real *u, const mhe_real *values, const mhe_real *step,
                    mhe_real *states, mhe_real point[][MHE_NE]) {
    mhe_column k[4];
    for (int n = 0; n < 4; ++n) {
        const mhe_real elapsed = mhe_rk4_node[n] * *step;
        memcpy(point[n], z, sizeof point[n]);
        for (int i = 0; n > 0 && i < MHE_N_STATES; ++i) point[n][i] += elapsed * k[n - 1][i];
        mhe_model_rates(point[n], u, values, step, &elapsed, k[n]);
    }
    for (int i = 0; i < MHE_N_STATES; ++i) states[i] = z[i] + *step / 6 * (k[0][i] + 2 * (k[1][i] + k[2][i]) + k[3][i]);
}

#if MHE_CHAINS_SLOPES
void mhe_model_step(const mhe_real *z, const mhe_real *u, const mhe_real *values, const mhe_real *step,
                    mhe_real *states) {
    mhe_real point[4][MHE_NE];
    mhe_rk4(z, u, values, step, states, point);
}

/* From the last stage back. `response` is that of the result to the rates of a stage, in columns of whole chunks. */
void mhe_model_flow(const mhe_real *z, const mhe_real *u, const mhe_real *values, const mhe_real *step,
                    mhe_real *states, mhe_real *jacobian) {
    enum { chunk = 4 * MHE_LANES, padded = (MHE_N_STATES + chunk - 1) / chunk * chunk };
    MHE_ALIGNED mhe_real response[2][MHE_N_STATES][padded];
    mhe_column *total = (mhe_column *)jacobian;
    mhe_real point[4][MHE_NE], slopes[MHE_N_SLOPES];
    mhe_rk4(z, u, values, step, states, point);
    memset(total, 0, MHE_NE * sizeof *total);
    memset(response[1], 0, sizeof response[1]);
    for (int n = 3; n >= 0; --n) {
        const mhe_real elapsed = mhe_rk4_node[n] * *step;
        for (int i = 0; i < MHE_N_STATES; ++i) response[n % 2][i][i] += mhe_rk4_weight[n] * *step;
        mhe_model_slopes(point[n], u, values, step, &elapsed, slopes);
        for (int k = 0; k < MHE_NE; ++k)
            for (int i = 0; i < padded; i += chunk) {
                mhe_pack sum[4] = {0};
                for (int at = mhe_shape.slope_start[k]; at < mhe_shape.slope_start[k + 1]; ++at)
                    for (int p = 0; p < 4; ++p)
                        sum[p] += slopes[at] * MHE_OF(response[n % 2][mhe_shape.slope_row[at]], i + p * MHE_LANES);
                for (int p = 0, row = i; p < 4; ++p, row += MHE_LANES) {
                    if (k < MHE_N_STATES) MHE_AT(response[1 - n % 2][k], row) = elapsed * sum[p];
                    if (row + MHE_LANES <= MHE_N_STATES) MHE_AT(total[k], row) += sum[p];
                    if (MHE_N_STATES % MHE_LANES == 0 || row + MHE_LANES <= MHE_N_STATES) continue;
                    mhe_real rest[MHE_LANES];
                    MHE_AT(rest, 0) = sum[p];
                    for (int l = row; l < MHE_N_STATES; ++l) total[k][l] += rest[l - row];
                }
            }
    }
    for (int i = 0; i < MHE_N_STATES; ++i) total[i][i] += 1;
}
#endif

/* The states, and the transposed Jacobian times a vector, which costs far less than the Jacobian. */
void mhe_model_adjoint(const mhe_real *z, const mhe_real *u, const mhe_real *values, const mhe_real *step,
                       const mhe_real *vector, mhe_real *states, mhe_real *product) {
    mhe_real point[4][MHE_NE], slopes[MHE_N_SLOPES], response[MHE_NE], sum[MHE_NE] = {0};
    mhe_rk4(z, u, values, step, states, point);
    memcpy(product, vector, sizeof sum);
    for (int n = 3; n >= 0; --n) {
        const mhe_real elapsed = mhe_rk4_node[n] * *step, onward = n < 3 ? mhe_rk4_node[n + 1] * *step : 0;
        for (int i = 0; i < MHE_N_STATES; ++i) response[i] = mhe_rk4_weight[n] * *step * vector[i] + onward * sum[i];
        mhe_model_slopes(point[n], u, values, step, &elapsed, slopes);
        for (int k = 0; k < MHE_NE; ++k) {
            mhe_real entry = 0;
            for (int at = mhe_shape.slope_start[k]; at < mhe_shape.slope_start[k + 1]; ++at)
                entry += slopes[at] * response[mhe_shape.slope_row[at]];
            product[k] += sum[k] = entry;
        }
    }
}
#endif
