/* An RK4 step and its Jacobian for a large model. Written out in full, these would take minutes to compile, so here
 * only the rates and their sparse slopes are generated, and loops apply the chain rule. */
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

void mhe_model_step(const mhe_real *z, const mhe_real *u, const mhe_real *values, const mhe_real *step,
                    mhe_real *states) {
    mhe_real point[4][MHE_NE];
    mhe_rk4(z, u, values, step, states, point);
}

/* From the last stage back. `through[n % 2]` is how the result depends on the point of stage n through its rates. */
void mhe_model_flow(const mhe_real *z, const mhe_real *u, const mhe_real *values, const mhe_real *step,
                    mhe_real *states, mhe_real *jacobian) {
    MHE_ALIGNED mhe_column through[2][MHE_N_STATES];
    mhe_column *total = (mhe_column *)jacobian;
    mhe_real point[4][MHE_NE], slopes[MHE_N_SLOPES];
    mhe_rk4(z, u, values, step, states, point);
    memset(total, 0, MHE_NE * sizeof *total);
    for (int n = 3; n >= 0; --n) {
        const mhe_real elapsed = mhe_rk4_node[n] * *step, weight = mhe_rk4_weight[n] * *step;
        const mhe_real onward = n < 3 ? mhe_rk4_node[n + 1] * *step : 0;
        mhe_model_slopes(point[n], u, values, step, &elapsed, slopes);
        for (int k = 0; k < MHE_NE; ++k) {
            const int first = mhe_shape.slope_start[k], stop = mhe_shape.slope_start[k + 1];
            MHE_ALIGNED mhe_column own;
            mhe_real *restrict sum = k < MHE_N_STATES ? through[n % 2][k] : own;
            memset(sum, 0, sizeof own);
            for (int at = first; n < 3 && at < stop; ++at) {
                const mhe_real *restrict later = through[1 - n % 2][mhe_shape.slope_row[at]], share = onward * slopes[at];
                for (int i = 0; i < MHE_N_STATES; ++i) sum[i] += share * later[i];
            }
            for (int at = first; at < stop; ++at) sum[mhe_shape.slope_row[at]] += weight * slopes[at];
            for (int i = 0; i < MHE_N_STATES; ++i) total[k][i] += sum[i];
        }
    }
    for (int i = 0; i < MHE_N_STATES; ++i) total[i][i] += 1;
}
#endif
