/* What the estimator's files share. Users include mhe.h. */
#ifndef MHE_INTERNAL_H
#define MHE_INTERNAL_H

#include <float.h>
#include <math.h>
#include <string.h>

#include "mhe.h"
#include "mhe_matrix.h"
#include "mhe_point.h"

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "NaN marks a missing reading: compile without -ffast-math and -ffinite-math-only"
#endif

/* A build that includes every file in one unit defines this as static. */
#ifndef MHE_PRIVATE
#define MHE_PRIVATE
#endif

/* What seldom runs is compiled for size, which also shortens the build. */
#ifdef __GNUC__
#define MHE_RARE __attribute__((cold, noinline))
#else
#define MHE_RARE
#endif

#define MHE_REAL(value) ((mhe_real)(value))
#if MHE_SINGLE_PRECISION
#define mhe_sqrt sqrtf
#define mhe_abs fabsf
#define mhe_floor floorf
#define MHE_BY_PRECISION(single, twice) MHE_REAL(single)
#else
#define mhe_sqrt sqrt
#define mhe_abs fabs
#define mhe_floor floor
#define MHE_BY_PRECISION(single, twice) MHE_REAL(twice)
#endif

#define MHE_EPSILON MHE_BY_PRECISION(FLT_EPSILON, DBL_EPSILON)
#define MHE_LONG_AGO 1000000000 /* counters stop here */
#define MHE_SMALLEST MHE_BY_PRECISION(1e-35, 1e-300) /* a variance below this is zero */
/* Each solve that fits earns one point of trust in the parameters, and each restart spends some. They are given up
 * only when restarts that kept them did not last. */
#define MHE_TRUST_SPENT (3 * MHE_HORIZON)
#define MHE_MOST_TRUST (4 * MHE_TRUST_SPENT)
#define MHE_SHARES_NOISE (MHE_N_FILTER_STATES > 0 && MHE_N_WEIGHTS == 0) /* see mhe_shared.c */
#define MHE_IS_DISTURBED (MHE_HAS_PROCESS_NOISE + MHE_N_NOISE + MHE_N_EQUALITIES > 0)
#define MHE_KEEPS(e) (MHE_HAS_PRIOR && (e)->work.keeps) /* see mhe_keep.c */
#define MHE_REFINES /* see mhe_refine.c */ \
    (MHE_N_SLOPES > 0 && MHE_HAS_PRIOR && MHE_NZ == MHE_N_ESTIMATES && \
     !(MHE_HAS_HUBER + MHE_N_WEIGHTS + MHE_N_CONSTRAINTS))
#define MHE_FIXED_ROWS(stage) ((stage)->channel_rows + MHE_N_EQUALITIES)
#define MHE_INFEASIBLE MHE_BY_PRECISION(1e-3, 1e-6) /* violation, over its scale, that fails */
/* A linearisation is good while it misses by less than this share of a state's predicted std, or of a sensor's. */
#define MHE_STILL_LINEAR MHE_REAL(0.01)
#define MHE_READING_STILL_LINEAR MHE_REAL(0.1)
#define MHE_MOST_KEPT 10 /* nodes in a row that left the window with their first linearisation */
#define MHE_STEP_TOLERANCE(s) mhe_max((s)->settings.tolerance, MHE_BY_PRECISION(2e-5, 1e-14))

/* Node j of the window and its stage, for j from 0 up to the horizon. */
#define MHE_STAGES (MHE_HORIZON > 1 ? MHE_HORIZON : 2)
#define mhe_node_at(s, j) (&(s)->node[mhe_around((s)->first_node + (j), MHE_HORIZON + 1)])
#define mhe_stage_at(e, j) (&(e)->work.stage[mhe_around((e)->work.first_stage + (j), MHE_STAGES)])
static inline int mhe_around(int index, int size) { return index < size ? index : index - size; }

/* mhe_config.c: the structure, and the settings that mhe_init starts with. */
typedef struct {
    int index;
    mhe_real sign; /* sign * (z[index] - limit) >= 0 */
} mhe_bound;

typedef struct {
    int measured_by[MHE_NE], channel_output[MHE_N_CHANNELS];
    /* Then those on what is derived. An equality has no sign. */
    mhe_bound bound[MHE_ROOM(MHE_N_BOUNDS + MHE_N_CONSTRAINTS)];
#if MHE_N_NOISY_INPUTS
    int noisy_input[MHE_N_NOISY_INPUTS];
#endif
#if MHE_N_EQUALITIES
    int in_equality[MHE_NZ];
#endif
#if MHE_N_SLOPES
    int slope_start[MHE_NE + 1], slope_row[MHE_N_SLOPES]; /* of each column; see mhe_rk4.c */
#endif
#if MHE_N_WRAPPED
    mhe_real period[MHE_N_OUTPUTS]; /* zero for none */
#endif
} mhe_structure;

extern const mhe_structure mhe_shape;
extern const mhe_settings mhe_config;

/* mhe_model.c: the kernels that CasADi generates. Matrices are stored by column. */
void mhe_model_flow(const mhe_real *z, const mhe_real *u, const mhe_real *values, const mhe_real *step,
                    mhe_real *states, mhe_real *jacobian);
void mhe_model_step(const mhe_real *z, const mhe_real *u, const mhe_real *values, const mhe_real *step,
                    mhe_real *states);
void mhe_model_adjoint(const mhe_real *z, const mhe_real *u, const mhe_real *values, const mhe_real *step,
                       const mhe_real *vector, mhe_real *states, mhe_real *product);
void mhe_model_rates(const mhe_real *z, const mhe_real *u, const mhe_real *values, const mhe_real *step,
                     const mhe_real *elapsed, mhe_real *rates);
void mhe_model_slopes(const mhe_real *z, const mhe_real *u, const mhe_real *values, const mhe_real *step,
                      const mhe_real *elapsed, mhe_real *nonzeros);
void mhe_model_sense(const mhe_real *z, const mhe_real *u, const mhe_real *values, const mhe_real *present,
                     const mhe_real *interval, mhe_real *channels, mhe_real *gradients);
void mhe_model_channels(const mhe_real *z, const mhe_real *u, const mhe_real *values, const mhe_real *present,
                        const mhe_real *interval, mhe_real *channels, mhe_real *next_filter);
void mhe_model_filter_flow(const mhe_real *z, const mhe_real *u, const mhe_real *values, const mhe_real *present,
                           const mhe_real *interval, mhe_real *filter, mhe_real *jacobian);
void mhe_model_filter(const mhe_real *filter, const mhe_real *y, const mhe_real *present,
                      const mhe_real *interval, mhe_real *next_filter, mhe_real *filtered);
void mhe_model_filter_slopes(const mhe_real *filter, const mhe_real *y, const mhe_real *present,
                             const mhe_real *interval, mhe_real *jacobian);
void mhe_model_derive(const mhe_real *z, const mhe_real *u, const mhe_real *values, mhe_real *derived,
                      mhe_real *gradients);
void mhe_model_constraints(const mhe_real *z, const mhe_real *u, const mhe_real *values, mhe_real *targets,
                           mhe_real *gradients);
void mhe_model_correction(const mhe_real *z, const mhe_real *u, const mhe_real *values, mhe_real *change);
void mhe_model_slack(const mhe_real *z, const mhe_real *u, const mhe_real *values, const mhe_real *std,
                     const mhe_real *release, mhe_real *columns);
void mhe_model_tangent(const mhe_real *z, const mhe_real *u, const mhe_real *values, const mhe_real *error,
                       mhe_real *rest);

/* mhe.c, mhe_result.c, mhe_values.c */
MHE_PRIVATE void mhe_start(mhe_estimator *e, const mhe_settings *settings);
MHE_PRIVATE void mhe_first_belief(const mhe_state *s, const mhe_real *values, mhe_belief *belief);
MHE_PRIVATE mhe_status mhe_decide(mhe_estimator *e, int ahead, mhe_result *result);
MHE_PRIVATE mhe_status mhe_predict(mhe_state *s, mhe_step_error *errors, mhe_stage *leaving);
MHE_PRIVATE void mhe_result_expect(mhe_result *result, const mhe_sample *sample);
MHE_PRIVATE void mhe_result_clear(mhe_result *result, double t);
MHE_PRIVATE mhe_status mhe_result_fill(mhe_result *result, const mhe_state *s, mhe_status status, const mhe_real *mean,
                                       const mhe_factor *spread);
MHE_PRIVATE int mhe_is_std(mhe_real std);
#if MHE_N_DERIVED
MHE_PRIVATE void mhe_derive(const mhe_sample *sample, const mhe_real *z, const mhe_factor *spread, mhe_real *derived,
                            mhe_real *std);
#else
#define mhe_derive(sample, z, spread, derived, std) ((void)0)
#endif

/* mhe_factor.c, mhe_combine.c */
MHE_PRIVATE void mhe_factor_diagonal(mhe_factor *p, const mhe_real *variance, mhe_real scale);
MHE_PRIVATE void mhe_factor_combine(mhe_factor *out, mhe_matrix *columns, const mhe_real *weights,
                                    const mhe_factor *plus);
MHE_PRIVATE void mhe_factor_predict(mhe_factor *out, const mhe_factor *p, const mhe_matrix *a,
                                    const mhe_factor *noise);
MHE_PRIVATE void mhe_factor_observe(mhe_factor *p, mhe_row *row);
MHE_PRIVATE void mhe_factor_forget_states(mhe_factor *p, const mhe_real *variance);
MHE_PRIVATE void mhe_factor_widen(mhe_factor *p, const mhe_real *vector, mhe_real weight);
MHE_PRIVATE int mhe_factor_exceeds(const mhe_real *error, mhe_real share, const mhe_factor *p);
MHE_PRIVATE void mhe_factor_drop_filters(mhe_factor *p);
MHE_PRIVATE mhe_real mhe_factor_apply(const mhe_factor *p, const mhe_real *vector, mhe_real *sum);
MHE_PRIVATE mhe_real mhe_factor_variance(const mhe_factor *p, int index);
MHE_PRIVATE void mhe_factor_variances(const mhe_factor *p, mhe_real *variance);
MHE_PRIVATE void mhe_factor_expand(const mhe_factor *p, mhe_real covariance[][MHE_N_ESTIMATES]);

/* mhe_interval.c */
MHE_PRIVATE void mhe_integrate(mhe_real *z, const mhe_sample *from, const mhe_sample *to, mhe_real elapsed,
                               mhe_real duration, int steps);
MHE_PRIVATE void mhe_cross(const mhe_state *s, int slot, int samples, mhe_real *z, mhe_matrix *transition,
                           mhe_factor *spread);
MHE_PRIVATE void mhe_interval_linearise(const mhe_state *s, int from, const mhe_real *z, mhe_real *end,
                                        mhe_matrix *transition);
MHE_PRIVATE void mhe_interval_land(const mhe_state *s, int from, mhe_real *end);
MHE_PRIVATE void mhe_interval_noise(mhe_state *s, int into);
MHE_PRIVATE int mhe_advance(const mhe_state *s, const mhe_sample *from, const mhe_sample *to, mhe_real *mean,
                            mhe_factor *spread, mhe_step_error *errors, mhe_stage *leaving);
MHE_PRIVATE int mhe_propagate(const mhe_state *s, int slot, int samples, mhe_real *mean, mhe_factor *spread);

/* mhe_measure.c */
MHE_PRIVATE int mhe_predict_outputs(const mhe_sample *sample, const mhe_real *z, const mhe_factor *spread,
                                    mhe_real *outputs, mhe_real *variance);
MHE_PRIVATE void mhe_filter_readings(const mhe_sample *sample, mhe_real *next_filter, mhe_real *target);
MHE_PRIVATE int mhe_advance_filters(mhe_state *s, int slot);
MHE_PRIVATE mhe_real mhe_measure(const mhe_state *s, int index, const mhe_real *z, int position, int linearises,
                                 mhe_stage *stage);

/* mhe_keep.c */
MHE_PRIVATE void mhe_path_miss(const mhe_estimator *e, int j, const mhe_real *from, const mhe_real *end,
                               mhe_real *miss);
MHE_PRIVATE int mhe_rows_hold(const mhe_estimator *e, int j, int rows, const mhe_real *from, mhe_real allowed);
MHE_PRIVATE void mhe_land(mhe_estimator *e);
MHE_PRIVATE void mhe_linearise_as_needed(mhe_estimator *e);
MHE_PRIVATE mhe_stage *mhe_stage_ahead(mhe_estimator *e);
MHE_PRIVATE void mhe_keep_appended(mhe_estimator *e, int ahead);

/* mhe_sweep.c, mhe_free.c, mhe_bounds.c, mhe_solve.c, mhe_restart.c */
MHE_PRIVATE void mhe_sweep_factorise(mhe_estimator *e);
MHE_PRIVATE void mhe_sweep_solve(mhe_estimator *e, int keep_posterior);
MHE_PRIVATE void mhe_free_solve(mhe_estimator *e, int keep_posterior, mhe_real *step);
MHE_PRIVATE int mhe_bounds_enforce(mhe_estimator *e);
MHE_PRIVATE void mhe_evaluate(mhe_estimator *e, int linearises);
MHE_PRIVATE void mhe_linearise(mhe_estimator *e);
MHE_PRIVATE mhe_status mhe_solve(mhe_estimator *e, int max_iterations);
MHE_PRIVATE void mhe_start_node(mhe_state *s, int index, const mhe_real *estimate);
MHE_PRIVATE mhe_status mhe_leave_bounds_if_stuck(mhe_estimator *e, mhe_status status);
MHE_PRIVATE int mhe_restart_if_lost(mhe_estimator *e, mhe_status *status);
MHE_PRIVATE void mhe_start_inside_if_stuck(mhe_estimator *e);
MHE_PRIVATE void mhe_follow_step(mhe_estimator *e);
MHE_PRIVATE void mhe_recover(mhe_state *s);

/* mhe_scale.c */
MHE_PRIVATE void mhe_scale_by_size(mhe_estimator *e);
MHE_PRIVATE void mhe_scale_by_spread(mhe_estimator *e);
MHE_PRIVATE mhe_real mhe_row_rounding(const mhe_estimator *e);
MHE_PRIVATE mhe_real mhe_step_size(const mhe_estimator *e);

/* mhe_watch.c, mhe_accuracy.c */
MHE_PRIVATE int mhe_expect(mhe_state *s);
MHE_PRIVATE void mhe_watch(mhe_state *s, const mhe_sample *sample, int output, int age);
MHE_PRIVATE void mhe_watch_newest(mhe_state *s);
MHE_PRIVATE void mhe_watch_afresh(mhe_state *s);
MHE_PRIVATE int mhe_stepped_output(const mhe_state *s);
MHE_PRIVATE void mhe_await_support(mhe_state *s, int doubt, int nodes);
MHE_PRIVATE void mhe_count_support(mhe_state *s, const mhe_sample *sample);
MHE_PRIVATE int mhe_disagreement(const mhe_state *s);
MHE_PRIVATE int mhe_is_astray(const mhe_state *s);
MHE_PRIVATE int mhe_doubts(const mhe_state *s);
MHE_PRIVATE void mhe_accuracy_predicted(mhe_state *s, const mhe_real *before);
MHE_PRIVATE void mhe_accuracy_refilled(mhe_state *s, const mhe_factor *before);
MHE_PRIVATE void mhe_accuracy_corrected(mhe_estimator *e);
MHE_PRIVATE void mhe_accuracy_judge(mhe_state *s);

/* mhe_arrival.c, mhe_bend.c */
MHE_PRIVATE int mhe_update_arrival(mhe_estimator *e);
MHE_PRIVATE int mhe_is_starved(const mhe_state *s);
MHE_PRIVATE void mhe_bend_arrival(mhe_state *s, const mhe_real *from);
MHE_PRIVATE void mhe_bend_live(mhe_state *s, const mhe_belief *before);

/* mhe_window.c, mhe_smooth.c, mhe_shared.c, mhe_assess.c */
MHE_PRIVATE int mhe_spread_with_shared_noise(mhe_estimator *e, mhe_factor *spread);
MHE_PRIVATE int mhe_window_reach(const mhe_state *s);
MHE_PRIVATE void mhe_window_retire(mhe_estimator *e);
MHE_PRIVATE void mhe_window_open(mhe_estimator *e, int slot, const mhe_belief *prior);
MHE_PRIVATE void mhe_window_append(mhe_state *s, int samples, const mhe_real *mean);
MHE_PRIVATE void mhe_window_drop(mhe_estimator *e);
MHE_PRIVATE void mhe_window_refill(mhe_estimator *e);
MHE_PRIVATE void mhe_window_adopt(mhe_estimator *e, mhe_status status);
MHE_PRIVATE void mhe_window_checkpoint(mhe_state *s);
MHE_PRIVATE mhe_real mhe_misfit(const mhe_estimator *e);
MHE_PRIVATE void mhe_assess(mhe_estimator *e);
MHE_PRIVATE void mhe_assess_candidate(const mhe_state *s, mhe_result *result);
MHE_PRIVATE int mhe_is_informative(const mhe_state *s, const mhe_result *result);

/* mhe_refine.c */
#if MHE_REFINES
MHE_PRIVATE int mhe_may_refine(const mhe_estimator *e, mhe_real size, mhe_real previous_size);
MHE_PRIVATE void mhe_refine(mhe_estimator *e);
#define mhe_force(e, stage) ((e)->work.refines ? (stage)->force : NULL)
#else
#define mhe_may_refine(e, size, previous_size) 0
#define mhe_refine(e) ((void)0)
#define mhe_force(e, stage) ((const mhe_real *)NULL)
#endif

/* mhe_constraints.c */
#if MHE_N_CONSTRAINTS
MHE_PRIVATE void mhe_confine(const mhe_sample *sample, mhe_real *z);
MHE_PRIVATE void mhe_constrain(const mhe_sample *sample, const mhe_real *z, mhe_stage *stage);
MHE_PRIVATE mhe_real mhe_violation(const mhe_estimator *e);
#else
#define mhe_confine(sample, z) mhe_clip((sample)->values, z)
#define mhe_constrain(sample, z, stage) ((void)0)
#define mhe_violation(e) MHE_REAL(0)
#endif
#if MHE_N_EQUALITIES
MHE_PRIVATE void mhe_give_slack(const mhe_sample *sample, const mhe_real *z, const mhe_real *variance, int releases,
                                mhe_factor *spread);
MHE_PRIVATE void mhe_along_equalities(const mhe_sample *sample, const mhe_real *z, mhe_real *error);
#else
#define mhe_give_slack(sample, z, variance, releases, spread) ((void)0)
#define mhe_along_equalities(sample, z, error) ((void)0)
#endif

#if MHE_N_WRAPPED
#define mhe_period(output) (mhe_shape.period[output])
#else
#define mhe_period(output) ((void)(output), MHE_REAL(0))
#endif

static inline mhe_real mhe_max(mhe_real a, mhe_real b) { return a > b ? a : b; }
static inline mhe_real mhe_min(mhe_real a, mhe_real b) { return a < b ? a : b; }

/* Instruments write 9.9e37 for an overload, and squares of such numbers overflow. */
static inline int mhe_is_infinite_reading(mhe_real y) { return mhe_abs(y) >= MHE_REAL(1e30); }

static inline int mhe_all_finite(const mhe_real *values, int count) {
    int finite = 1;
    for (int i = 0; i < count; ++i) finite &= isfinite(values[i]) != 0;
    return finite;
}

/* How far z is inside bound b, by a sample's values. */
static inline mhe_real mhe_inside(const mhe_real *values, const mhe_real *z, int b) {
    return mhe_shape.bound[b].sign * (z[mhe_shape.bound[b].index] - values[MHE_AT_LIMIT + b]);
}

static inline void mhe_clip(const mhe_real *values, mhe_real *z) {
    for (int b = 0; b < MHE_N_BOUNDS; ++b)
        if (mhe_inside(values, z, b) < 0) mhe_point_set(z, mhe_shape.bound[b].index, values[MHE_AT_LIMIT + b]);
}

static inline const mhe_sample *mhe_node_sample(const mhe_state *s, int index) {
    return &s->history[mhe_node_at(s, index)->slot];
}

static inline const mhe_real *mhe_node_values(const mhe_state *s, int index) {
    return mhe_node_sample(s, index)->values;
}

static inline mhe_real mhe_measure_node(mhe_estimator *e, int j, const mhe_real *z, int linearises) {
    return mhe_measure(&e->state, j, z, j + MHE_HORIZON - e->state.nodes, linearises, mhe_stage_at(e, j));
}

/* What leads to stage j has changed, or only its rows, or anything at all. */
static inline void mhe_outdate(mhe_estimator *e, int j) {
    if (j > e->work.factorised) return;
    e->work.factorised = j;
    e->work.has_predicted = 0;
}

static inline void mhe_outdate_rows(mhe_estimator *e, int j) {
    if (j >= e->work.factorised) return;
    e->work.factorised = j;
    e->work.has_predicted = e->work.keeps;
}

static inline void mhe_forget(mhe_estimator *e) {
    e->work.linearised = e->work.sensed = 0;
    mhe_outdate(e, 0);
}

/* Whether the process noise on the way to node j has had no time to mix. */
static inline int mhe_noise_is_diagonal(const mhe_state *s, int j) {
    if (!MHE_IS_DISTURBED) return j > 0;
    return j > 0 && !MHE_N_EQUALITIES && mhe_node_at(s, j)->samples == 1 && mhe_node_sample(s, j)->pieces == 1;
}

/* mhe_factor_apply for the spread of node j. */
MHE_INLINE mhe_real mhe_spread_apply(const mhe_state *s, int j, const mhe_real *pull, mhe_real *sum) {
    const mhe_factor *spread = &mhe_node_at(s, j)->spread;
    mhe_real moved[MHE_NZ];
    if (!mhe_noise_is_diagonal(s, j)) return mhe_factor_apply(spread, pull, sum);
    mhe_times(moved, spread->d, pull);
    mhe_add(sum, 1, moved);
    return mhe_dot(moved, pull);
}

/* Which of the stage's rows has constraint c: gradient' dz = target, or for an inequality >= target. */
static inline int mhe_constraint_row(const mhe_stage *stage, int c) {
    return c + (c < MHE_N_EQUALITIES ? stage->channel_rows : MHE_N_CHANNELS + MHE_N_SIDES);
}

/* Why the prediction from `mean` was not finite. If a step of no length is, the model is not at fault. */
static inline mhe_status mhe_cause(const mhe_sample *from, const mhe_sample *to, const mhe_real *mean) {
#if MHE_IMPLICIT
    mhe_real point[MHE_NP];
    mhe_point_copy(point, mean);
    mhe_integrate(point, from, to, 0, 0, 1);
    if (mhe_all_finite(point, MHE_NE)) return MHE_INTEGRATION_FAILED;
#endif
    (void)from, (void)to, (void)mean;
    return MHE_MODEL_NOT_FINITE;
}

/* A Givens rotation of the entries from `first` up to `stop`, which moves row[first] into pivot[first]. */
static inline void mhe_rotate(mhe_real *pivot, mhe_real *row, int first, int stop) {
    const mhe_real square = pivot[first] * pivot[first] + row[first] * row[first];
    if (row[first] == 0 || square < MHE_SMALLEST) return;
    const mhe_real inverse = 1 / mhe_sqrt(square), c = pivot[first] * inverse, s = row[first] * inverse;
    for (int k = first; k < stop; ++k) {
        const mhe_real upper = pivot[k];
        pivot[k] = c * upper + s * row[k];
        row[k] = c * row[k] - s * upper;
    }
}

/* The slot `offset` samples later, for |offset| < MHE_HISTORY. */
static inline int mhe_slot(int slot, int offset) {
    const int moved = slot + offset;
    return moved >= MHE_HISTORY ? moved - MHE_HISTORY : moved < 0 ? moved + MHE_HISTORY : moved;
}

static inline int mhe_age(const mhe_state *s, int slot) { return mhe_slot(s->newest, -slot); }

static inline int mhe_has_reading(const mhe_sample *sample) {
    int any = 0;
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) any |= !isnan(sample->y[i]);
    return any;
}

static inline void mhe_presence(const mhe_sample *sample, mhe_real *present) {
    for (int i = 0; i < MHE_N_OUTPUTS; ++i) present[i] = isnan(sample->y[i]) ? 0 : 1;
}

#include "mhe_signal.h"

#endif
