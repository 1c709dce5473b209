/* What only the local build has: the calls that Python makes, and the model's kernels on several nodes at once. */
#ifndef HOST_H
#define HOST_H

#include "../window/window.h"

/* The kernels of window/model.h, with a node in each lane. native/lanes.py writes them. */
void host_lanes_flow(const mhe_pack *z, const mhe_pack *drive, const mhe_pack *values, const mhe_pack *step,
                     mhe_pack *states, mhe_pack *jacobian);
void host_lanes_step(const mhe_pack *z, const mhe_pack *drive, const mhe_pack *values, const mhe_pack *step,
                     mhe_pack *states);
void host_lanes_filter_flow(const mhe_pack *z, const mhe_pack *signal, const mhe_pack *values, const mhe_pack *present,
                            const mhe_pack *interval, mhe_pack *filter, mhe_pack *jacobian);

#endif
