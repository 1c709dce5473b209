/* Carries the model across samples. Each sample's interval is cut into pieces of about dt, each piece is
 * MHE_SUBSTEPS steps of RK4 or runs of Radau, and process noise enters at the end of each piece. The inputs' noise
 * lasts for the whole interval, and is renewed at its end. */
#include "mhe_internal.h"

/* a = later * a. A filter state moves only filter states. */
static void mhe_chain(mhe_matrix *a, const mhe_matrix *later) {
    for (int k = 0; k < MHE_NE; ++k) mhe_multiply(a->column[k], later, a->column[k]);
    for (int k = MHE_NE; k < MHE_NZ; ++k) {
        mhe_real column[MHE_NZ];
        mhe_blend(column, later, a->column[k], MHE_N_FILTER_STATES ? MHE_NE : 0, MHE_NZ, MHE_NZ);
        mhe_copy(a->column[k], column);
    }
}

static inline void mhe_substep(mhe_real *z, const mhe_sample *from, const mhe_sample *to, mhe_real elapsed,
                               mhe_real step, mhe_matrix *jacobian) {
    mhe_drive drive;
    const mhe_real *u = mhe_drive_at(&drive, from, to, elapsed), *values = to->values;
    mhe_real states[MHE_N_STATES];
    if (MHE_N_STATES == MHE_NZ) {
        mhe_model_flow(z, u, values, &step, states, (mhe_real *)jacobian->column);
    } else {
        mhe_real block[MHE_NE * MHE_N_STATES];
        mhe_model_flow(z, u, values, &step, states, block);
        mhe_identity(jacobian);
        for (int k = 0; k < MHE_NE; ++k)
            memcpy(jacobian->column[k], &block[k * MHE_N_STATES], sizeof states);
    }
    mhe_point_flow(z, states);
}

/* Advance z alone, which is far cheaper. */
void mhe_integrate(mhe_real *z, const mhe_sample *from, const mhe_sample *to, mhe_real elapsed, mhe_real duration,
                   int steps) {
    const mhe_real step = duration / (mhe_real)steps;
    for (int done = 0; done < steps; ++done) {
        mhe_real states[MHE_N_STATES];
        mhe_drive drive;
        mhe_model_step(z, mhe_drive_at(&drive, from, to, elapsed + (mhe_real)done * step), to->values, &step, states);
        mhe_point_flow(z, states);
    }
}

static mhe_real mhe_piece_start(const mhe_sample *to, int piece) {
    return MHE_SPANS ? (mhe_real)piece * to->interval / (mhe_real)to->pieces : 0;
}

/* Move the input noise of a vector on, at the end of an interval. */
static void mhe_renew(mhe_real *vector) {
    for (int i = MHE_N_ESTIMATES; i < MHE_NE; ++i)
        vector[i] = i + MHE_N_NOISY_INPUTS < MHE_NE ? vector[i + MHE_N_NOISY_INPUTS] : 0;
}

static void mhe_renew_point(mhe_real *z) {
    mhe_renew(z);
    if (MHE_SINGLE_PRECISION) mhe_renew(z + MHE_NP - MHE_NZ);
}

/* Advance z over one piece of the interval that ends at `to`. With `filters`, they take the sample `from`. */
static inline void mhe_piece(const mhe_sample *from, const mhe_sample *to, int piece, int filters, mhe_real *z,
                             mhe_matrix *jacobian) {
    mhe_real next[MHE_ROOM(MHE_N_FILTER_STATES)] = {0}, block[MHE_ROOM(MHE_N_FILTER_STATES * MHE_NZ)];
    const mhe_real step = to->interval / (mhe_real)(to->pieces * MHE_SUBSTEPS);
    filters = filters && MHE_N_FILTER_STATES > 0;
    if (filters) {
        mhe_real present[MHE_N_OUTPUTS];
        mhe_presence(from, present);
        mhe_model_filter_flow(z, from->u, from->values, present, &from->interval, next, block);
    }
    mhe_substep(z, from, to, mhe_piece_start(to, piece), step, jacobian);
    for (int done = 1; done < MHE_SUBSTEPS; ++done) {
        mhe_matrix later;
        mhe_substep(z, from, to, mhe_piece_start(to, piece) + (mhe_real)done * step, step, &later);
        mhe_chain(jacobian, &later);
    }
    for (int i = 0; filters && i < MHE_N_FILTER_STATES; ++i) {
        mhe_point_set(z, MHE_NE + i, next[i]);
        for (int k = 0; k < MHE_NZ; ++k) jacobian->column[k][MHE_NE + i] = block[k * MHE_N_FILTER_STATES + i];
    }
}

static void mhe_piece_noise(const mhe_state *s, const mhe_sample *to, int renews, mhe_factor *noise) {
    const mhe_real *std = &to->values[MHE_AT_PROCESS_STD];
    mhe_real variance[MHE_NE];
    for (int i = 0; i < MHE_NE; ++i) variance[i] = std[i] * std[i];
    mhe_factor_diagonal(noise, variance, to->interval / ((mhe_real)to->pieces * (mhe_real)s->settings.dt));
    for (int i = MHE_NE - MHE_N_NOISY_INPUTS; renews && i < MHE_NE; ++i) noise->d[i] = 1;
}

/* Add the error of a piece that ended at z, by Richardson's rule from half steps. */
static void mhe_add_step_error(const mhe_sample *from, const mhe_sample *to, int piece, mhe_real *fine,
                               const mhe_real *z, const mhe_matrix *jacobian, mhe_step_error *errors) {
    mhe_real coarse[MHE_NP], error[MHE_NZ];
    mhe_integrate(fine, from, to, mhe_piece_start(to, piece), to->interval / (mhe_real)to->pieces, 2 * MHE_SUBSTEPS);
    mhe_point_copy(coarse, z);
    mhe_clip(to->values, fine);
    mhe_clip(to->values, coarse);
    mhe_point_minus(error, fine, coarse);
    mhe_multiply(errors->bias, jacobian, errors->bias);
    mhe_add(errors->bias, MHE_REAL(16) / 15, error);
    mhe_add(errors->latest, MHE_REAL(16) / 15, error);
}

/* Advance z from one sample to the next. `transition` receives the Jacobian or, if it `goes_on`, is multiplied by
 * it; `spread` and `errors` are propagated. Each may be NULL, and if all are, the filter states are left behind. */
static void mhe_cross_one(const mhe_state *s, const mhe_sample *from, const mhe_sample *to, int filters, mhe_real *z,
                          mhe_matrix *transition, int goes_on, mhe_factor *spread, mhe_step_error *errors) {
    if (!transition && !spread && !errors) {
        mhe_integrate(z, from, to, 0, to->interval, to->pieces * MHE_SUBSTEPS);
        mhe_renew_point(z);
        return;
    }
    for (int piece = 0; piece < to->pieces; ++piece) {
        mhe_matrix scratch, *jacobian = transition && !goes_on && piece == 0 ? transition : &scratch;
        mhe_real start[MHE_NP];
        if (errors) mhe_point_copy(start, z);
        mhe_piece(from, to, piece, filters && piece == 0, z, jacobian);
        if (errors) mhe_add_step_error(from, to, piece, start, z, jacobian, errors);
        const int renews = MHE_N_NOISE && piece + 1 == to->pieces;
        if (renews) mhe_renew_point(z);
        if (renews && errors) mhe_renew(errors->bias);
        for (int k = 0; renews && k < MHE_NZ; ++k) mhe_renew(jacobian->column[k]);
        if (transition && jacobian != transition) mhe_chain(transition, jacobian);
        if (spread) {
            mhe_factor noise;
            mhe_piece_noise(s, to, renews, &noise);
            mhe_factor_predict(spread, spread, jacobian, &noise);
        }
    }
}

/* The same over several samples from the one in `slot`, with the filters. */
void mhe_cross(const mhe_state *s, int slot, int samples, mhe_real *z, mhe_matrix *transition, mhe_factor *spread) {
    for (int done = 0; done < samples; ++done, slot = mhe_slot(slot, 1))
        mhe_cross_one(s, &s->history[slot], &s->history[mhe_slot(slot, 1)], 1, z, transition, done > 0, spread, NULL);
}

/* Where z lands between the times of node `from` and the next, and the Jacobian of that unless it is NULL. */
void mhe_interval_linearise(const mhe_state *s, int from, const mhe_real *z, mhe_real *end, mhe_matrix *transition) {
    mhe_point_copy(end, z);
    mhe_cross(s, mhe_node_at(s, from)->slot, mhe_node_at(s, from + 1)->samples, end, transition, NULL);
}

/* The same from the node's estimate, with the filters but no Jacobian. */
void mhe_interval_land(const mhe_state *s, int from, mhe_real *end) {
    int slot = mhe_node_at(s, from)->slot;
    mhe_point_copy(end, mhe_node_at(s, from)->z);
    for (int left = mhe_node_at(s, from + 1)->samples; left > 0; --left, slot = mhe_slot(slot, 1)) {
        const mhe_sample *sample = &s->history[slot];
        if (MHE_N_FILTER_STATES) {
            mhe_real present[MHE_N_OUTPUTS], unused[MHE_N_CHANNELS], next[MHE_ROOM(MHE_N_FILTER_STATES)];
            mhe_presence(sample, present);
            mhe_model_channels(end, sample->u, sample->values, present, &sample->interval, unused, next);
            for (int i = 0; i < MHE_N_FILTER_STATES; ++i) mhe_point_set(end, MHE_NE + i, next[i]);
        }
        mhe_cross(s, slot, 1, end, NULL, NULL);
    }
}

/* The process noise that builds up on the way to node `into`, along the present estimate. */
void mhe_interval_noise(mhe_state *s, int into) {
    mhe_node *node = mhe_node_at(s, into);
    const mhe_sample *sample = &s->history[node->slot];
    if (MHE_HAS_PROCESS_NOISE + MHE_N_NOISE == 0 || (node->samples == 1 && sample->pieces == 1)) {
        mhe_piece_noise(s, sample, 1, &node->spread);
    } else {
        mhe_real z[MHE_NP];
        mhe_point_copy(z, mhe_node_at(s, into - 1)->z);
        mhe_factor_diagonal(&node->spread, s->settings.prior_variance, 0);
        mhe_cross(s, mhe_node_at(s, into - 1)->slot, node->samples, z, NULL, &node->spread);
    }
    if (MHE_N_EQUALITIES) {
        mhe_factor stated;
        mhe_piece_noise(s, sample, 0, &stated);
        mhe_give_slack(sample, node->z, stated.d, 0, &node->spread);
    }
}

/* Predict the estimate, kept within its bounds, and its spread unless NULL. The stage of a node that it is
 * `leaving` gets that path. Returns whether all is finite. */
int mhe_advance(const mhe_state *s, const mhe_sample *from, const mhe_sample *to, mhe_real *mean, mhe_factor *spread,
                mhe_step_error *errors, mhe_stage *leaving) {
    mhe_cross_one(s, from, to, 0, mean, leaving ? &leaving->transition : NULL, 0, spread, errors);
    if (leaving) mhe_point_copy(leaving->landing, mean);
    if (!mhe_all_finite(mean, MHE_NE)) return 0;
    mhe_confine(to, mean);
    return !spread || mhe_all_finite(spread->d, MHE_NZ);
}

/* The same over several samples of the history. */
int mhe_propagate(const mhe_state *s, int slot, int samples, mhe_real *mean, mhe_factor *spread) {
    for (; samples > 0; --samples, slot = mhe_slot(slot, 1))
        if (!mhe_advance(s, &s->history[slot], &s->history[mhe_slot(slot, 1)], mean, spread, NULL, NULL)) return 0;
    return 1;
}
