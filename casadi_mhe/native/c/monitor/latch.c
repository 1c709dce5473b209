/* Holds a doubt until enough readings have supported the estimate again. nlp/monitor/latch.py says why. */
#include "monitor.h"

void mhe_latch_hold(mhe_latched_doubts *latch, int doubt, int nodes) {
    const int least_nodes = MHE_NN + 1; /* with no more readings than unknowns, any estimate would fit */
    latch->doubts |= doubt;
    latch->nodes_left = mhe_larger(mhe_larger(nodes, least_nodes), latch->nodes_left);
}

void mhe_latch_count_down(mhe_latched_doubts *latch) {
    if (latch->nodes_left == 0) return;
    --latch->nodes_left;
    if (latch->nodes_left == 0) latch->doubts = 0;
}
