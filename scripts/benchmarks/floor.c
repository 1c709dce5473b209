/* Times the RK4 steps and Jacobians of one window. */
#define _POSIX_C_SOURCE 199309L
#include <time.h>

#include "mhe_internal.h"

#define REPEATS 8 /* so that reading the clock counts for little */

static double states[MHE_HORIZON][MHE_N_STATES], jacobians[MHE_HORIZON][MHE_N_STATES * MHE_N_ESTIMATES];

__attribute__((visibility("default"))) double floor_seconds(const double *nodes) {
    const double step = MHE_DT;
    struct timespec start, end;
    clock_gettime(CLOCK_MONOTONIC, &start);
    for (int repeat = 0; repeat < REPEATS; ++repeat)
        for (int j = 0; j < MHE_HORIZON - 1; ++j)
            mhe_model_flow(&nodes[j * MHE_N_ESTIMATES], NULL, &step, states[j], jacobians[j]);
    clock_gettime(CLOCK_MONOTONIC, &end);
    return ((double)(end.tv_sec - start.tv_sec) + 1e-9 * (double)(end.tv_nsec - start.tv_nsec)) / REPEATS;
}
