/* Firmware that changes its values while it runs, and looks back and ahead. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "mhe.h"

#define REQUIRE(condition) \
    if (!(condition)) return fprintf(stderr, "line %d\n", __LINE__), 1

static mhe_estimator estimator;
static mhe_snapshot before, after;
static mhe_result rows[MHE_HORIZON];

static void print(int count) {
    for (const mhe_result *row = rows; row < rows + count; ++row)
        printf("%.17g,%.17g,%.17g,%.17g,%.17g,%.17g\n", row->t, (double)row->x[0], (double)row->x[1],
               (double)row->covariance[0][0], (double)row->covariance[0][1], (double)row->predicted[0]);
}

int main(void) {
    mhe_real u = 1, y, std = 0;
    const mhe_real plan[] = {-3, -3}, bad_plan[] = {0, NAN};
    mhe_init(&estimator);
    REQUIRE(mhe_window(&estimator, rows) == 0 && mhe_forecast(&estimator, 1, NULL, rows) == MHE_BAD_INPUT);
    REQUIRE(mhe_set_guess(&estimator, MHE_X_V, 0.5) == MHE_OK);
    for (int k = 0; k < 6; ++k) {
        y = (mhe_real)(0.01 * k);
        mhe_step(&estimator, k * MHE_DT, &u, &y, rows);
    }

    mhe_save(&estimator, &before);
    REQUIRE(mhe_set_guess(&estimator, MHE_X_V, 99) == MHE_BAD_INPUT);
    REQUIRE(mhe_set_measurement_std(&estimator, MHE_Y_Y, 0) == MHE_BAD_INPUT);
    REQUIRE(mhe_set_measurement_std(&estimator, MHE_N_OUTPUTS, 1) == MHE_BAD_INPUT);
    REQUIRE(mhe_set_process_std(&estimator, MHE_X_X, -1) == MHE_BAD_INPUT);
    REQUIRE(mhe_set_parameter(&estimator, MHE_P_GAIN, NAN) == MHE_BAD_INPUT);
    REQUIRE(mhe_set_parameter(&estimator, -1, 1) == MHE_BAD_INPUT);
    REQUIRE(mhe_set_bounds(&estimator, MHE_X_V, 1, -1) == MHE_BAD_INPUT);
    REQUIRE(mhe_set_bounds(&estimator, MHE_X_V, -INFINITY, 1) == MHE_BAD_INPUT);
    REQUIRE(mhe_set_bounds(&estimator, MHE_X_X, 0, INFINITY) == MHE_BAD_INPUT);
    REQUIRE(mhe_step_with_std(&estimator, 6 * MHE_DT, &u, &y, &std, rows) == MHE_BAD_INPUT);
    REQUIRE(mhe_forecast(&estimator, 2, bad_plan, rows) == MHE_BAD_INPUT);
    REQUIRE(mhe_window(&estimator, rows) == MHE_HORIZON);
    mhe_save(&estimator, &after);
    REQUIRE(memcmp(&before, &after, sizeof before) == 0);

    REQUIRE(MHE_N_PARAMETERS == 1 && strcmp(mhe_parameter_names[MHE_P_GAIN], "gain") == 0);
    REQUIRE(mhe_set_measurement_std(&estimator, MHE_Y_Y, (mhe_real)0.3) == MHE_OK);
    REQUIRE(mhe_set_process_std(&estimator, MHE_X_X, (mhe_real)0.05) == MHE_OK);
    REQUIRE(mhe_set_bounds(&estimator, MHE_X_V, -1, 0.25) == MHE_OK);
    REQUIRE(mhe_set_parameter(&estimator, MHE_P_GAIN, 2) == MHE_OK);
    mhe_save(&estimator, &after);
    REQUIRE(mhe_restore(&estimator, &after) == MHE_OK);
    y = (mhe_real)0.1, std = (mhe_real)0.05;
    mhe_step_with_std(&estimator, 6 * MHE_DT, &u, &y, &std, rows);
    y = (mhe_real)0.2, std = NAN, u = -1;
    mhe_step_with_std(&estimator, 7 * MHE_DT, &u, &y, &std, rows);
    print(1);
    print(mhe_window(&estimator, rows));
    REQUIRE(mhe_forecast(&estimator, 2, plan, rows) == MHE_PROPAGATED);
    print(2);
    REQUIRE(mhe_forecast(&estimator, 1, NULL, rows) == MHE_PROPAGATED);
    print(1);
    return 0;
}
