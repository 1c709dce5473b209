/* Firmware written against release 76402a8. It must never change. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "spring.h"

#define REQUIRE(condition) \
    if (!(condition)) return fprintf(stderr, "line %d\n", __LINE__), 1

static spring_estimator estimator;
static spring_result rows[SPRING_HORIZON];

static double truth(int k) { return cos(2 * k * SPRING_DT); }

int main(void) {
    const int doubts[] = {SPRING_DOUBT_UNUSABLE,     SPRING_DOUBT_MISFIT,      SPRING_DOUBT_UNEXPECTED,
                          SPRING_DOUBT_BIASED,       SPRING_DOUBT_COARSE_STEP, SPRING_DOUBT_UNSUPPORTED,
                          SPRING_DOUBT_UNDETERMINED, SPRING_DOUBT_UNCONVERGED, SPRING_DOUBT_NONLINEAR};
    const spring_real u[] = {0, 0}, std[] = {(spring_real)0.02};
    spring_real y[SPRING_N_OUTPUTS];
    spring_result now;
    int coarse[SPRING_N_STATES];
    for (int bit = 0; bit < 9; ++bit) REQUIRE(doubts[bit] == 1 << bit && strlen(spring_doubt_message(doubts[bit])) > 0);
    REQUIRE(SPRING_N_PARAMETERS == 1 && !strcmp(spring_parameter_names[SPRING_P_MASS], "mass"));
    REQUIRE(SPRING_N_DERIVED == 1 && !strcmp(spring_derived_names[SPRING_D_TWICE], "twice"));
    REQUIRE(!spring_parameter_names[1] && !spring_derived_names[1]);

    spring_init(&estimator);
    REQUIRE(spring_set_guess(&estimator, SPRING_X_STIFFNESS, 3.5) == SPRING_OK);
    REQUIRE(spring_set_guess(&estimator, SPRING_X_STIFFNESS, -1) == SPRING_BAD_INPUT);
    REQUIRE(spring_set_measurement_std(&estimator, SPRING_Y_POSITION, std[0]) == SPRING_OK);
    REQUIRE(spring_set_process_std(&estimator, SPRING_X_VELOCITY, (spring_real)0.002) == SPRING_OK);
    REQUIRE(spring_set_input_std(&estimator, SPRING_U_FORCE, std[0]) == SPRING_OK);
    REQUIRE(spring_set_bounds(&estimator, SPRING_X_STIFFNESS, 1, (spring_real)INFINITY) == SPRING_OK);
    REQUIRE(spring_set_derived_bounds(&estimator, SPRING_D_TWICE, -8, 8) == SPRING_OK);
    REQUIRE(spring_set_parameter(&estimator, SPRING_P_MASS, 1) == SPRING_OK);
    for (int k = 0; k < 60; ++k) {
        y[SPRING_Y_POSITION] = (spring_real)truth(k);
        REQUIRE(spring_status_usable(spring_step_with_std(&estimator, k * SPRING_DT, u, y, std, &now)));
    }
    REQUIRE(now.t == 59 * SPRING_DT && now.doubt == 0 && now.consistent);
    REQUIRE(now.predicted_std[SPRING_Y_POSITION] > 0.02 && now.predicted_std[SPRING_Y_POSITION] < 0.04);
    REQUIRE(fabs(now.derived[SPRING_D_TWICE] - 2 * truth(59)) < 0.01);
    REQUIRE(fabs(now.derived_std[SPRING_D_TWICE] - 2 * sqrt(now.covariance[0][0])) < 1e-5);
    REQUIRE(spring_substeps_needed(&estimator, coarse) == 1 && !coarse[0] && !coarse[1]);
    REQUIRE(spring_substeps_needed(&estimator, NULL) == 1);

    REQUIRE(spring_window(&estimator, rows) == SPRING_HORIZON);
    REQUIRE(fabs(rows[0].x[SPRING_X_POSITION] - truth(60 - SPRING_HORIZON)) < 0.005);
    REQUIRE(spring_forecast(&estimator, 2, u, rows) == SPRING_PROPAGATED);
    REQUIRE(fabs(rows[1].x[SPRING_X_POSITION] - truth(61)) < 0.005);
    REQUIRE(spring_forecast(&estimator, 1, NULL, rows) == SPRING_PROPAGATED);
    printf("%.9g\n", (double)now.x[SPRING_X_STIFFNESS]);
    return 0;
}
