/* A program written against a window's solver from release 5fed606. It must never change. */
#include <math.h>
#include <stdio.h>

#include "spring.h"

static spring_window window;
static spring_solution solution;
static spring_workspace workspace;

int main(void) {
    spring_window_init(&window);
    for (int k = 0; k < SPRING_N_SAMPLES; ++k) {
        window.u[k][SPRING_U_FORCE] = 0;
        window.y[k][SPRING_Y_POSITION] = cos(2 * k * SPRING_DT);
    }
    window.prior_mean[SPRING_X_STIFFNESS] = window.start[0][SPRING_X_STIFFNESS] = 4;
    window.prior_root[SPRING_X_STIFFNESS][SPRING_X_STIFFNESS] = 0.1;
    window.filter[0] = 0;
    const spring_status status = spring_window_solve(&window, &solution, &workspace);
    if (status != SPRING_CONVERGED || SPRING_ITERATION_LIMIT != 1 || SPRING_SOLVER_FAILED != 17) return 1;
    if (SPRING_N_ESTIMATES != 3 || SPRING_N_INPUTS != 1 || SPRING_N_OUTPUTS != 1 || SPRING_N_FILTER_STATES) return 2;
    if (SPRING_STRIDE != 1 || !(solution.cost < 1 && solution.gap < 1e-6 && solution.optimality < 1e-3)) return 3;
    printf("%.9g\n", solution.x[SPRING_HORIZON - 1][SPRING_X_POSITION]);
    return 0;
}
