#include <stdio.h>

#include "odd.h"

int main(void) {
    puts(odd_estimate_names[ODD_X_THETA]);
    for (int i = 0; odd_estimate_names[i]; ++i) puts(odd_estimate_names[i]);
    return 0;
}
