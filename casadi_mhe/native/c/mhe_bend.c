/* A model bends a wide uncertainty away from the ellipsoid that a covariance describes. The bend is the mean of that
 * second-order error, and it is summed as the model carries it and readings correct it.
 *
 * While a sensor is silent, it joins the covariance whenever it becomes noticeable: the thin sides of the ellipsoid
 * would otherwise be far too sure. While readings come in, that would stop the estimator from learning, so a large
 * one only raises a doubt. */
#include "mhe_internal.h"

#define MHE_NOTICEABLE_BEND MHE_REAL(0.1) /* its squared length, measured by the covariance */
#define MHE_BEND_WEIGHT 10                /* its own mean square is 3, and successive parts add up in step */
/* Sizes of a bend in a state's std: not worth probing for, over one interval; in doubt; and out of it again. */
#define MHE_SLIGHT_BEND MHE_REAL(1e-3)
#define MHE_LARGE_BEND MHE_REAL(1)
#define MHE_FADED_BEND MHE_REAL(0.2)

/* Whether some sensor has had no reading for longer than the window spans. */
int mhe_is_starved(const mhe_state *s) {
    int starved = 0;
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) starved |= s->channel[i].silence > MHE_SPAN + MHE_STRIDE;
    return starved;
}

/* The bend over the samples from `slot`, from points one std to each side of `from`, or as far as the bounds allow. */
static void mhe_probe(const mhe_state *s, int slot, int samples, const mhe_real *from, const mhe_factor *spread,
                      mhe_real *bend) {
    mhe_real centre[MHE_NP], point[MHE_NP], difference[MHE_NZ];
    memset(bend, 0, MHE_NZ * sizeof *bend);
    mhe_point_copy(centre, from);
    mhe_cross(s, slot, samples, centre, NULL, NULL);
    for (int k = 0; k < MHE_NE; ++k) {
        mhe_real sum[MHE_NZ] = {0}, length = mhe_sqrt(spread->d[k]);
        for (int b = 0; b < MHE_N_BOUNDS; ++b) {
            const mhe_real share = mhe_abs(spread->u.column[k][mhe_shape.bound[b].index]);
            const mhe_real room = mhe_inside(s->history[slot].values, from, b);
            if (length * share > room) length = room / share;
        }
        for (int sign = -1; sign <= 1 && length > 0; sign += 2) {
            mhe_point_copy(point, from);
            mhe_point_add(point, (mhe_real)sign * length, spread->u.column[k]);
            mhe_cross(s, slot, samples, point, NULL, NULL);
            mhe_point_minus(difference, point, centre);
            mhe_add(sum, MHE_REAL(0.5), difference);
        }
        for (int i = 0; i < MHE_N_STATES; ++i) /* neither rounding nor an undefined model is a bend */
            if (isfinite(sum[i]) && mhe_abs(sum[i]) > 8 * MHE_EPSILON * mhe_abs(centre[i])) bend[i] += sum[i];
    }
    mhe_along_equalities(&s->history[mhe_slot(slot, samples)], centre, bend);
}

MHE_RARE static void mhe_absorb(mhe_state *s, mhe_real *bend, mhe_factor *spread) {
    mhe_real rest[MHE_NZ], square = 0;
    mhe_copy(rest, bend);
    for (int k = MHE_NE - 1; k >= 0; --k) {
        if (spread->d[k] > MHE_SMALLEST) square += rest[k] * rest[k] / spread->d[k];
        mhe_add(rest, -rest[k], spread->u.column[k]);
    }
    if (square < MHE_NOTICEABLE_BEND) return;
    if (mhe_factor_exceeds(bend, MHE_LARGE_BEND, spread)) mhe_await_support(s, MHE_DOUBT_NONLINEAR, MHE_HORIZON);
    else mhe_factor_widen(spread, bend, MHE_BEND_WEIGHT);
    memset(bend, 0, MHE_NZ * sizeof *bend);
}

/* The first node, linearised at `from`, is leaving, and `arrival_bend` has been carried to the second. The newest
 * estimate's spread stands in for how far the truth may be from that point. */
void mhe_bend_arrival(mhe_state *s, const mhe_real *from) {
    mhe_node *node = mhe_node_at(s, 0), *next = mhe_node_at(s, 1);
    const int starved = mhe_is_starved(s);
    s->absorbs = starved ? MHE_HORIZON : s->absorbs - (s->absorbs > 0); /* until the silent nodes have left */
    if (s->absorbs || s->probes) {
        mhe_real bend[MHE_NZ];
        mhe_probe(s, node->slot, next->samples, from, starved ? &node->spread : &s->live.spread, bend);
        mhe_add(s->arrival_bend, 1, bend);
        s->probes = mhe_factor_exceeds(bend, MHE_SLIGHT_BEND, &s->live.spread);
    }
    const mhe_real limit = s->awaiting & MHE_DOUBT_NONLINEAR ? MHE_FADED_BEND : MHE_LARGE_BEND;
    if (s->absorbs) mhe_absorb(s, s->arrival_bend, &next->spread);
    else if (mhe_factor_exceeds(s->arrival_bend, limit, &next->spread)) mhe_await_support(s, MHE_DOUBT_NONLINEAR, 0);
    if (!mhe_all_finite(s->arrival_bend, MHE_NZ)) memset(s->arrival_bend, 0, sizeof s->arrival_bend);
}

/* Carry `live_bend` over the sample in `slot`, and add that sample's own. */
static void mhe_add_live_bend(mhe_state *s, int slot, const mhe_belief *before) {
    mhe_real bend[MHE_NZ], point[MHE_NP], centre[MHE_NP];
    int carries = 0;
    for (int i = 0; i < MHE_NZ; ++i) carries |= s->live_bend[i] != 0;
    if (carries) {
        mhe_point_copy(centre, before->mean);
        mhe_point_copy(point, centre);
        mhe_point_add(point, 1, s->live_bend);
        mhe_cross(s, slot, 1, centre, NULL, NULL);
        mhe_cross(s, slot, 1, point, NULL, NULL);
        mhe_point_minus(s->live_bend, point, centre);
    }
    mhe_probe(s, slot, 1, before->mean, &before->spread, bend);
    mhe_add(s->live_bend, 1, bend);
}

/* The live estimate has been predicted from `before`. This covers what no arrival cost sees: a drop-out under the
 * adaptive policy, which moves no node; a growing window; and, with no prior, the stride after each solve. */
void mhe_bend_live(mhe_state *s, const mhe_belief *before) {
    const int slot = mhe_slot(s->newest, -1);
    if (s->nodes == 0) return;
    if (MHE_ADAPTIVE && s->since_node > MHE_STRIDE && mhe_is_starved(s)) {
        mhe_add_live_bend(s, slot, before);
        mhe_absorb(s, s->live_bend, &s->live.spread);
    } else if (MHE_HAS_PRIOR && s->nodes < MHE_HORIZON) {
        mhe_real bend[MHE_NZ];
        mhe_probe(s, slot, 1, before->mean, &before->spread, bend);
        if (mhe_factor_exceeds(bend, MHE_LARGE_BEND / (mhe_real)MHE_ROOM(mhe_window_reach(s)), &s->live.spread))
            mhe_await_support(s, MHE_DOUBT_NONLINEAR, 0);
    } else if (!MHE_HAS_PRIOR && s->since_node <= MHE_STRIDE && (s->since_node == 1 || s->probes)) {
        mhe_add_live_bend(s, slot, before);
        if (mhe_factor_exceeds(s->live_bend, MHE_LARGE_BEND, &s->live.spread))
            mhe_await_support(s, MHE_DOUBT_NONLINEAR, 0);
        s->probes = s->since_node < MHE_STRIDE && mhe_factor_exceeds(s->live_bend, MHE_SLIGHT_BEND, &s->live.spread);
        if (!s->probes) memset(s->live_bend, 0, sizeof s->live_bend);
    }
}
