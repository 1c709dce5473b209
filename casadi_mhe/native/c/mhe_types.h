/* The layout of mhe_estimator. It is here so that callers can own one; its fields are not an interface. */
#ifndef MHE_TYPES_H
#define MHE_TYPES_H

#include <stdint.h>

#include "mhe_config.h"

/* A node's variables z are the estimate, then the filter states before the node's own sample. The estimate ends in
 * the noise of the inputs, which results leave out. */
#define MHE_NE (MHE_N_ESTIMATES + MHE_N_NOISE)
#define MHE_NZ (MHE_NE + MHE_N_FILTER_STATES)
#define MHE_NP (MHE_NZ * (1 + MHE_SINGLE_PRECISION)) /* the entries of a point: see mhe_point.h */
#define MHE_SPAN ((MHE_HORIZON - 1) * MHE_STRIDE)
#define MHE_ROOM(count) ((count) > 0 ? (count) : 1) /* C has no empty arrays */
#define MHE_N_FREE (MHE_HAS_PRIOR ? 0 : MHE_N_ESTIMATES) /* unknowns of the first node that have no prior */

/* Where each part of a sample's values starts: the known parameters are first. */
#define MHE_AT_STD MHE_N_PARAMETERS
#define MHE_AT_LIMIT (MHE_AT_STD + MHE_N_OUTPUTS)
#define MHE_AT_PROCESS_STD (MHE_AT_LIMIT + MHE_N_BOUNDS)
#define MHE_AT_CONSTRAINT (MHE_AT_PROCESS_STD + MHE_NE)
#define MHE_AT_INPUT_STD (MHE_AT_CONSTRAINT + MHE_N_CONSTRAINTS)
#define MHE_AT_GUESS (MHE_AT_INPUT_STD + MHE_N_NOISY_INPUTS + MHE_N_NUMERICS)
#define MHE_N_VALUES (MHE_AT_GUESS + MHE_N_ALGEBRAICS)

/* The same for its signal: see mhe_signal.h. */
#define MHE_AT_TIME (MHE_N_INPUTS + MHE_N_NOISY_INPUTS)
#define MHE_AT_READING (MHE_AT_TIME + MHE_N_TIME_PARTS)
#define MHE_AT_START (MHE_AT_READING + MHE_N_WRAPPED)
#define MHE_N_SIGNALS (MHE_AT_START + MHE_N_ALGEBRAICS)

#define MHE_N_INEQUALITIES (MHE_N_CONSTRAINTS - MHE_N_EQUALITIES)
#define MHE_N_SIDES (MHE_N_BOUNDS + MHE_N_INEQUALITIES)

/* A build that allocates the estimator itself may align the solver's scratch. */
#ifndef MHE_WORK_ALIGNED
#define MHE_WORK_ALIGNED
#endif

/* The numbers that are the same for every sample. None of them is compiled in. */
typedef struct {
    double dt;
    mhe_real values[MHE_N_VALUES]; /* to begin with */
    mhe_real guess[MHE_NE], prior_variance[MHE_NE], hold_size[MHE_NE], typical[MHE_NZ];
    mhe_real channel_gain[MHE_N_CHANNELS], channel_own_std[MHE_N_CHANNELS]; /* std = gain * the output's + own */
    mhe_real correlation[MHE_ROOM(MHE_N_WEIGHTS * MHE_N_OUTPUTS * MHE_N_OUTPUTS)];
    mhe_real filter_start[MHE_ROOM(MHE_N_FILTER_STATES)];
    mhe_real draw[MHE_ROOM(MHE_STARTS * MHE_NE)];
    mhe_real tolerance, relinearise, huber, min_richness, min_residual;
    int32_t starts_at_reading[MHE_NE];
    int32_t richness_is_default, residual_is_default; /* a default counts each output in its own std */
    int32_t max_iterations, warm_start, patience;
} mhe_settings;

typedef struct {
    mhe_real column[MHE_NZ][MHE_NZ];
} mhe_matrix;

/* The covariance U D U', with U unit upper triangular. It cannot lose symmetry or go indefinite. */
typedef struct {
    mhe_matrix u;
    mhe_real d[MHE_NZ];
} mhe_factor;

typedef struct {
    mhe_real mean[MHE_NP];
    mhe_factor spread;
} mhe_belief;

typedef struct {
    double t;
    mhe_real interval; /* since the sample before */
    int32_t pieces;    /* equal steps of about dt that cross the interval */
    mhe_real u[MHE_ROOM(MHE_N_SIGNALS)];
    mhe_real y[MHE_N_OUTPUTS];
    mhe_real filter[MHE_ROOM(MHE_N_FILTER_STATES)]; /* of the filter on the readings, before this sample */
    mhe_real values[MHE_N_VALUES];                  /* for this sample, and the interval that leads to it */
    mhe_real predicted[MHE_N_OUTPUTS], variance[MHE_N_OUTPUTS]; /* before its readings; NaN if there was none */
} mhe_sample;

/* The model asks that z = origin + spread * pull, at the cost pull' * spread * pull. The origin is the node
 * before, carried forward, and spread is the process noise; for the first node they are the arrival cost. */
typedef struct {
    double t;
    int32_t slot;    /* of its sample in the history */
    int32_t samples; /* since the node before */
    mhe_real z[MHE_NP];
    mhe_real expected[MHE_NP], first[MHE_NP]; /* z when the node was the newest: before its readings, and after */
    mhe_real linear_at[MHE_NP], sensed_at[MHE_NP]; /* where its path and its rows are linearised: see mhe_keep.c */
    mhe_real pull[MHE_NZ];
    mhe_factor spread;
    mhe_real target[MHE_N_CHANNELS]; /* readings, then filtered readings */
    mhe_real weight[MHE_N_CHANNELS]; /* 1 / std */
    mhe_real fitted[MHE_N_OUTPUTS + 2 * MHE_N_DERIVED]; /* and what is derived; only in a retired window */
} mhe_node;

/* RK4's errors: over the latest interval, and all that is left of them in the estimate. */
typedef struct {
    mhe_real latest[MHE_NZ], bias[MHE_NZ];
} mhe_step_error;

/* The record of one sensor's prediction errors, each over its own std. */
typedef struct {
    mhe_real surprise;                      /* the latest */
    mhe_real sum, own_variance, common_std; /* their fading sum, and what its spread should be */
    int32_t run, run_age;                   /* outliers in a row, with their sign; and samples since the first */
    int32_t silence;                        /* samples since a reading */
    int32_t astray; /* readings in a row since the last solve that are far off in the sensor's own std */
} mhe_channel;

/* All that lasts from one sample to the next. */
typedef struct {
    double latest; /* the newest sample's time, or NaN */
    mhe_settings settings;
    mhe_real values[MHE_N_VALUES];   /* for the next sample */
    mhe_sample history[MHE_HISTORY]; /* a ring */
    mhe_node node[MHE_HORIZON + 1];  /* another */
    mhe_belief live;                             /* at the newest sample */
    mhe_belief checkpoint[MHE_ADAPTIVE ? 2 : 1]; /* earlier values of live, newer first */
    mhe_real arrival[MHE_NP];
    mhe_real guess[MHE_NE]; /* NaN until a state with no guess has had a reading */
    mhe_real filter[MHE_ROOM(MHE_N_FILTER_STATES)];
    mhe_channel channel[MHE_N_OUTPUTS];
    mhe_step_error step_error;
    mhe_real peak_change[MHE_NE];            /* see mhe_accuracy.c */
    mhe_real arrival_bend[MHE_NZ], live_bend[MHE_NZ]; /* see mhe_bend.c */
    mhe_real buffer_richness, buffer_squares, whitened_richness, whitened_squares, misfit;
    int32_t newest; /* slot of the newest sample, or -1 */
    int32_t first_node, nodes, since_node, checkpoint_age, checkpoint_gap;
    int32_t started, has_covariance;
    int32_t status, retired; /* of the window: its last solve's, and whether its samples have left the history */
    int32_t failures, disagreements, patience, trust;
    int32_t awaiting, awaited; /* doubts that hold until so many nodes have fitted */
    int32_t coarse, unconverged, probes, absorbs, kept;
} mhe_state;

/* A linearised scalar observation of the step dz: gradient' dz = target, give or take the variance. */
typedef struct {
    MHE_WORK_ALIGNED mhe_real gradient[MHE_NZ];
    mhe_real gain[MHE_NZ], target, variance, precision, innovation, dual;
    mhe_real first_target, factorised_variance; /* when the gradient was taken, and when the gain was */
    mhe_real sensitivity[MHE_ROOM(MHE_N_FREE)]; /* of its prediction to the free unknowns */
    int channel;
} mhe_row;

typedef struct {
    mhe_real margin; /* how far inside the iterate is */
    mhe_real slack, dual, slack_step, dual_step, centring;
    int active;
} mhe_side;

/* The solver's scratch for one node. */
typedef struct {
    MHE_WORK_ALIGNED mhe_matrix transition; /* to the next node */
    mhe_factor filtered;
    mhe_real origin[MHE_NP], landing[MHE_NP]; /* from the node before; and at the next, from where it is linearised */
    mhe_row row[MHE_N_CHANNELS + MHE_N_SIDES + MHE_N_CONSTRAINTS]; /* the last keep the inequalities */
    mhe_real step[MHE_NZ], new_pull[MHE_NZ], force[MHE_N_SLOPES ? MHE_NZ : 1]; /* see mhe_refine.c */
    mhe_real old_z[MHE_NP], old_pull[MHE_NZ];
    mhe_real fitted[MHE_N_OUTPUTS];
    int output_rows, channel_rows, rows; /* rows are outputs, then filtered outputs, equalities and bounds */
    mhe_side side[MHE_ROOM(MHE_N_SIDES)];
    mhe_real best_z[MHE_STARTS + MHE_N_BOUNDS ? MHE_NP : 1], best_pull[MHE_STARTS + MHE_N_BOUNDS ? MHE_NZ : 1];
    mhe_factor predicted; /* before its rows */
} mhe_stage;

typedef struct {
    mhe_stage stage[MHE_HORIZON > 1 ? MHE_HORIZON : 2]; /* a ring */
    mhe_factor posterior; /* of the newest node, without the bounds */
    mhe_matrix free_response; /* of the newest node's filtered mean to the free unknowns */
    mhe_real size[MHE_NZ], range[MHE_NZ], scale[MHE_NZ], grain[MHE_NZ], noise, rounding; /* see mhe_scale.c */
    mhe_real hold[MHE_NE];
    mhe_real damping, cost, disturbance_cost;
    int determined, iterations, unconverged, first_stage, keeps, refines;
    /* How many stages, from the first, have their path and their rows as the nodes say, and gains that fit them;
     * and whether the next has its predicted covariance. */
    int linearised, sensed, factorised, has_predicted;
} mhe_work;

typedef struct {
    mhe_state state;
    mhe_work work;
} mhe_estimator;

typedef struct {
    uint32_t fingerprint, checksum;
    mhe_state state;
} mhe_snapshot;

#endif
