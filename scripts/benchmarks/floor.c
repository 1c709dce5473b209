/* Times the RK4 steps and Jacobians of one window. */
#define _POSIX_C_SOURCE 199309L
#include <time.h>

#include "mhe_internal.h"

#define REPEATS 8 /* so that reading the clock counts for little */

static double states[MHE_HORIZON][MHE_N_STATES], jacobians[MHE_HORIZON][MHE_N_STATES * MHE_N_ESTIMATES];

#if defined(FLOOR_HAS_LANES) && MHE_LANES == 4
void host_flow(const mhe_pack *z, const mhe_pack *u, const mhe_pack *values, const mhe_pack *step, mhe_pack *states,
               mhe_pack *jacobian);

/* Returns how many intervals it took. */
static int floor_in_fours(const double *nodes, const double *known, double dt) {
    const mhe_pack step = {dt, dt, dt, dt};
    mhe_pack values[MHE_ROOM(MHE_N_KNOWN)];
    for (int i = 0; i < MHE_N_KNOWN; ++i) values[i] = (mhe_pack){known[i], known[i], known[i], known[i]};
    int j = 0;
    for (; j + 4 < MHE_HORIZON; j += 4) {
        const double *first = &nodes[j * MHE_NZ];
        mhe_pack z[MHE_NZ];
        for (int i = 0; i < MHE_NZ; ++i)
            z[i] = (mhe_pack){first[i], first[MHE_NZ + i], first[2 * MHE_NZ + i], first[3 * MHE_NZ + i]};
        host_flow(z, NULL, values, &step, (mhe_pack *)states[j], (mhe_pack *)jacobians[j]);
    }
    return j;
}
#else
#define floor_in_fours(nodes, known, dt) 0
#endif

__attribute__((visibility("default"))) double floor_seconds(const double *nodes, const double *known, double step) {
    struct timespec start, end;
    clock_gettime(CLOCK_MONOTONIC, &start);
    for (int repeat = 0; repeat < REPEATS; ++repeat)
        for (int j = floor_in_fours(nodes, known, step); j < MHE_HORIZON - 1; ++j)
            mhe_model_flow(&nodes[j * MHE_N_ESTIMATES], NULL, known, &step, states[j], jacobians[j]);
    clock_gettime(CLOCK_MONOTONIC, &end);
    return ((double)(end.tv_sec - start.tv_sec) + 1e-9 * (double)(end.tv_nsec - start.tv_nsec)) / REPEATS;
}
