/* Linearises four intervals at once, where each is a single RK4 step. Only the local build has this. */
#include "mhe_internal.h"

void host_flow(const mhe_pack *z, const mhe_pack *u, const mhe_pack *values, const mhe_pack *step, mhe_pack *states,
               mhe_pack *jacobian);

#define HOST_GATHER(array, field) ((mhe_pack){array[0]field, array[1]field, array[2]field, array[3]field})

/* From node `first` on. Returns how many intervals it took: four or none. */
static int host_linearise_lanes(mhe_estimator *e, int first) {
    const mhe_node *node = &e->state.node[first];
    const mhe_sample *from[4], *to[4];
    if (first + 4 >= e->state.nodes) return 0;
    for (int lane = 0; lane < 4; ++lane) {
        from[lane] = &e->state.history[node[lane].slot];
        to[lane] = &e->state.history[node[lane + 1].slot];
        if (node[lane + 1].samples != 1 || to[lane]->pieces != 1) return 0;
    }
    mhe_pack z[MHE_NZ], u[MHE_ROOM(MHE_N_INPUTS)] = {{0}}, states[MHE_N_STATES], jacobian[MHE_NZ * MHE_N_STATES];
    const mhe_pack step = HOST_GATHER(to, ->interval);
    for (int i = 0; i < MHE_NZ; ++i) z[i] = HOST_GATHER(node, .z[i]);
    for (int i = 0; i < MHE_N_INPUTS; ++i) u[i] = HOST_GATHER(from, ->u[i]);
    mhe_pack values[MHE_ROOM(MHE_N_KNOWN)] = {{0}};
    for (int i = 0; i < MHE_N_KNOWN; ++i) values[i] = HOST_GATHER(to, ->values[i]);
    host_flow(z, u, values, &step, states, jacobian);
    for (int lane = 0; lane < 4; ++lane) {
        mhe_stage *stage = &e->work.stage[first + lane];
        if (MHE_NZ > MHE_N_STATES) mhe_identity(&stage->transition);
        for (int i = 0; i < MHE_NZ; ++i) stage[1].origin[i] = i < MHE_N_STATES ? states[i][lane] : z[i][lane];
        for (int k = 0; k < MHE_NZ; ++k)
            for (int i = 0; i < MHE_N_STATES; ++i) stage->transition.column[k][i] = jacobian[k * MHE_N_STATES + i][lane];
    }
    return 4;
}
